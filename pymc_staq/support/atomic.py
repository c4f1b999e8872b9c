"""Writing files so that a failure leaves earlier ones as they were."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder. If all goes well, its files replace those of the same names in `folder`."""
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder {str(folder)!r} does not exist")
    with TemporaryDirectory(prefix=".staq-", dir=folder) as scratch:
        yield Path(scratch)
        written = sorted(Path(scratch).iterdir())
        for path in written:
            if (folder / path.name).is_dir():
                raise IsADirectoryError(f"cannot write {str(folder / path.name)!r}: it is a folder")
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        for path in written:
            path.replace(folder / path.name)
