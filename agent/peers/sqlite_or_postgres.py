"""Choosing the storage that `--db` names: PostgreSQL, or else SQLite in the data folder."""

from contextlib import AsyncExitStack

from agent.peers.backend import Backend
from agent.peers.postgres_backend import open_postgres_backend
from agent.queue.store import QueueStore
from agent.settings import Settings
from agent.storage.data_folder import DataFolder
from agent.storage.sqlite import open_sqlite
from agent.storage.tokens import Tokens


async def open_backend(stack: AsyncExitStack, settings: Settings, data: DataFolder) -> Backend:
    if settings.db:
        return await stack.enter_async_context(open_postgres_backend(settings.db, settings, data))
    database = await stack.enter_async_context(open_sqlite(data.database))
    tokens = Tokens(database, settings.token or data.token(), settings.worker_token or data.worker_token())
    await tokens.open()
    return Backend(QueueStore(database), tokens)
