"""s3fs and Zarr's store over it, for a user who may see only a prefix and write under a lease."""

import asyncio
from collections.abc import Callable
from typing import Any, Self

import s3fs
from fsspec.asyn import sync_wrapper
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore


class Files(s3fs.S3FileSystem):
    """Tells a missing file from a forbidden one, as S3 does only for those who may list it all."""

    async def _call_s3(self, method: str, *others: Any, **request: Any) -> Any:
        try:
            return await super()._call_s3(method, *others, **request)
        except PermissionError:
            if method not in ("get_object", "head_object"):
                raise
            key = request["Key"]
            listed = await super()._call_s3(
                "list_objects_v2", Bucket=request["Bucket"], Prefix=key, MaxKeys=1
            )
            if any(each["Key"] == key for each in listed.get("Contents", [])):
                raise
            raise FileNotFoundError(key) from None

    call_s3 = sync_wrapper(_call_s3)


class GuardedStore(FsspecStore):
    """A store that calls ``guard``, which may raise, before each change."""

    guard: Callable[[], None]

    @classmethod
    def at(cls, files: Files, address: str, guard: Callable[[], None]) -> Self:
        """Open the store at an s3:// address."""
        # An asynchronous file system of its own would have a session that is never closed.
        store = cls(
            AsyncFileSystemWrapper(files, asynchronous=True), path=address.removeprefix("s3://")
        )
        store.guard = guard
        return store

    async def set(self, key: str, value: Buffer, byte_range: Any = None) -> None:
        """Write a key."""
        await asyncio.to_thread(self.guard)
        await super().set(key, value)

    async def delete(self, key: str) -> None:
        """Remove a key."""
        await asyncio.to_thread(self.guard)
        await super().delete(key)

    async def delete_dir(self, prefix: str) -> None:
        """Remove the keys under a prefix."""
        for key in await self.fs._find(f"{self.path}/{prefix}".rstrip("/")):
            await asyncio.to_thread(self.guard)
            await self.fs._rm_file(key)
