"""Sizes past which a file is refused, so that a wrong file cannot use up the machine's memory."""

MAX_FILE_BYTES = 1_000_000_000
MAX_LINE_CHARACTERS = 10_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 200_000_000
MAX_XLSX_UNPACKED_BYTES = 1_000_000_000
MAX_XLSX_CELLS = 20_000_000
