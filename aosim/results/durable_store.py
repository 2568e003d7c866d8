"""A Zarr store whose files outlast a power cut. Zarr is slow to import, so import this late."""

import asyncio

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from aosim.support.atomic import make_folder, replacing


class DurableStore(LocalStore):
    """A local store in which a write ends only when its file is whole and on the disk.

    A checkpoint counts the frames that were written before it, so they must not be lost after it.
    """

    def _write(self, key: str, value: Buffer) -> None:
        path = self.root / key
        make_folder(path.parent)
        with replacing(path) as file:
            file.write(value.as_numpy_array().data)

    async def set(self, key: str, value: Buffer) -> None:
        """Write one chunk, or one file of metadata."""
        await asyncio.to_thread(self._write, key, value)
