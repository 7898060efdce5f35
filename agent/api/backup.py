"""/v2/backup: the data folder as one file, while the agent serves."""

from collections.abc import Iterator

import trio

from agent.api.endpoints import ApiRequest, Endpoint
from agent.errors import Conflict
from agent.http.messages import Response
from agent.http.spool import Spool
from agent.storage.backup import write_backup
from agent.storage.data_folder import DataFolder
from agent.storage.uploads import Uploads

_MEDIA_TYPE = "application/gzip"


def backup_endpoints(data: DataFolder, uploads: Uploads, *, in_data_folder: bool) -> Iterator[Endpoint]:
    one_at_a_time = trio.Lock()  # each takes room on the disk

    async def back_up(request: ApiRequest) -> Response:
        if not in_data_folder:
            raise Conflict("this agent keeps everything in PostgreSQL. Back that up with pg_dump.")
        await request.cleanup.enter_async_context(one_at_a_time)
        file = await trio.to_thread.run_sync(write_backup, data, uploads)
        await request.cleanup.enter_async_context(trio.wrap_file(file))
        headers = [(b"Content-Type", _MEDIA_TYPE.encode()), (b"Cache-Control", b"no-store")]
        return Response(200, headers, Spool(file.fileno(), file.tell()).reader())

    summary = "The functions, their source, the queue and the tokens, as they are at one moment"
    yield Endpoint("GET", "/v2/backup", summary, back_up, reply=_MEDIA_TYPE, needs="admin")
