"""What a fit gives: tables, predictions, checks, plots and storage."""
