"""Saving that never leaves half a file."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from statsmodels.iolib.smpickle import save_pickle


class Saving:
    """The `save` of results, and of statsmodels' wrappers around them."""

    def save(self: Any, fname: Any, remove_data: bool = False) -> None:
        """Write a pickle, as in statsmodels. If that fails, an earlier file is unharmed."""
        if remove_data:
            self.remove_data()
        is_path = isinstance(fname, str | os.PathLike)
        exists = is_path and os.path.exists(fname)
        # An open file or a pipe cannot be replaced, and a read-only file must not be.
        if (
            not is_path
            or exists
            and not (os.path.isfile(fname) and os.access(fname, os.W_OK))
        ):
            return save_pickle(self, fname)
        target = Path(fname).resolve()
        with TemporaryDirectory(prefix=".saving-", dir=target.parent) as folder:
            with open(draft := Path(folder, target.name), "wb") as file:
                save_pickle(self, file)
                file.flush()
                os.fsync(file.fileno())
            if exists:
                shutil.copymode(target, draft)
            draft.replace(target)
