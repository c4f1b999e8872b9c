"""That law, given the readings at other times and places."""
