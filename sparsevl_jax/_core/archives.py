"""Reading a NumPy archive whole or not at all."""

import io
import zipfile

import numpy as np


class DamagedError(ValueError):
    pass


def read_npz(content: bytes) -> dict[str, np.ndarray]:
    """`np.load` checks an entry's CRC only if it reads to its end, which a damaged header can prevent."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            # A damaged length in the directory can hide the entries after it.
            if min(len(names), 0xFFFF) != int.from_bytes(content[-12:-10], "little"):
                raise DamagedError
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in names
            }
    except MemoryError:
        raise
    except Exception as error:  # zipfile and its decompressors have no common base
        raise DamagedError from error
