"""What the queue takes in, refuses, keeps and lets go."""

import pytest
import trio

from agent.errors import StorageUnavailable
from agent.http.messages import ClientGone, HttpError
from tests.agent.fakes import Pieces
from tests.agent.queue.rig import Rig, always

LARGE = bytes(range(256)) * 4000


async def test_calls_that_arrive_together_share_a_commit(autojump_clock):
    async with Rig().running() as rig:
        rig.offer(replicas=0)
        await trio.sleep(1)
        before = rig.database.transactions
        async with trio.open_nursery() as nursery:
            for _ in range(100):
                nursery.start_soon(rig.accept)
        assert rig.rows("calls") == 100
        assert rig.database.transactions - before < 10


@pytest.mark.parametrize("size", [0, 1, 32 << 10, (32 << 10) + 1, 256 << 10, len(LARGE)])
async def test_a_body_arrives_whole_and_is_then_removed(autojump_clock, size):
    async with Rig(always(200)).running() as rig:
        rig.offer()
        await rig.accept(Pieces(*(LARGE[at : min(at + 50_000, size)] for at in range(0, size, 50_000))))
        await trio.sleep(5)
    assert [run.body for run in rig.runs] == [LARGE[:size]]
    assert (rig.rows("requests"), rig.rows("pieces")) == (0, 0)


async def test_a_body_that_is_cut_short_leaves_nothing(autojump_clock):
    async with Rig().running() as rig:
        rig.offer()
        with pytest.raises(ClientGone):
            await rig.accept(Pieces(LARGE, ClientGone()))
        await trio.sleep(5)
    assert (rig.rows("calls"), rig.rows("pieces")) == (0, 0)


async def test_half_a_body_left_by_a_crash_is_removed_at_the_next_start(autojump_clock):
    rig = Rig()
    async with rig.running():
        rig.offer()
        rig.nursery.start_soon(rig.accept, Pieces(LARGE, 100))
        await trio.sleep(5)
    assert rig.rows("pieces") > 0
    async with rig.running():
        await trio.sleep(5)
    assert rig.rows("pieces") == 0


async def test_a_full_queue_refuses_by_name_until_there_is_room(autojump_clock):
    async with Rig(max_queue=30_000).running() as rig:
        rig.offer()
        await rig.accept(bytes(20_000))
        with pytest.raises(HttpError, match="--max-queue") as refusal:
            await rig.accept(Pieces(bytes(20_000)))
        assert (refusal.value.status, refusal.value.headers) == (429, [(b"Retry-After", b"5")])
        (await rig.open_runs())[0].answer(200)
        await trio.sleep(1)
        await rig.accept(bytes(20_000))
    assert rig.rows("calls") == 2


async def test_nothing_is_accepted_while_the_disk_is_full(autojump_clock):
    async with Rig().running() as rig:
        rig.offer()
        rig.database.full = True
        with pytest.raises(StorageUnavailable):
            await rig.accept()
    assert rig.rows("calls") == 0


async def test_a_key_makes_one_call_of_many_even_side_by_side(autojump_clock):
    ids = []

    async def accept():
        ids.append(await rig.accept(LARGE, key="k"))

    async with Rig(always(200)).running() as rig:
        rig.offer()
        rig.offer("other")
        async with trio.open_nursery() as nursery:
            for _ in range(5):
                nursery.start_soon(accept)
        await trio.sleep(5)
        await accept()
        assert await rig.accept(LARGE, "other", key="k") not in ids
        with pytest.raises(HttpError, match="different request"):
            await rig.accept(b"another body", key="k")
        await trio.sleep(5)
    assert len(set(ids)) == 1
    assert [run.function for run in rig.runs] == ["f", "other"]
    assert rig.rows("pieces") == 0


async def test_results_expire_and_dead_letters_do_not(autojump_clock):
    async def script(run):
        return int(run.body)

    async with Rig(script, result_ttl=100).running() as rig:
        rig.offer()
        good, bad = await rig.accept(b"200"), await rig.accept(b"400")
        await trio.sleep(99)
        assert (await rig.queue.result(good)).body == b"result of 200"
        await trio.sleep(3)
        assert (await rig.state(good), await rig.queue.result(good)) == (None, None)
        assert (await rig.queue.result(bad)).status == 400


async def test_the_oldest_results_go_when_there_are_too_many(autojump_clock):
    async with Rig(always(200), max_results=10_000).running() as rig:
        rig.offer()
        calls = [await rig.accept() for _ in range(50)]
        await trio.sleep(5)
        kept = [call for call in calls if await rig.state(call)]
    assert 5 < len(kept) < 10
    assert kept == calls[-len(kept) :]


async def test_a_deleted_functions_calls_are_counted_and_kept(autojump_clock):
    async with Rig().running() as rig:
        rig.offer(NumberParallelRequest=2)
        calls = [await rig.accept() for _ in range(5)]
        await trio.sleep(1)
        assert await rig.queue.abandon([rig.withdraw("f").spec.fn.id]) == 5
        await trio.sleep(60)
        assert [await rig.state(call) for call in calls] == ["dead"] * 5


async def test_only_bytes_that_have_arrived_take_room(autojump_clock):
    async with Rig(max_queue=1_000_000).running() as rig:
        rig.offer(replicas=0)
        for _ in range(3):
            rig.nursery.start_soon(rig.accept, Pieces(100, length=330_000))
        await trio.sleep(1)
        await rig.accept(bytes(20_000))
        with pytest.raises(HttpError, match="--max-queue"):  # and one that can never fit is told at once
            await rig.accept(Pieces(100, length=1_000_000))
        assert (rig.rows("calls"), trio.current_time()) == (1, 1)


async def test_failing_functions_leave_room_for_another(autojump_clock):
    async with Rig(always(400), max_queue=1_000_000).running() as rig:
        for name in "ab":
            rig.offer(name)
            with pytest.raises(HttpError, match="dead letters take"):  # noqa: PT012
                while True:
                    await rig.accept(bytes(10_000), name)
                    await trio.sleep(1)
        rig.offer("other", replicas=0)
        await rig.accept(bytes(20_000), "other")
        assert 900_000 < rig.store.sizes.total() < 1_000_000


async def test_one_functions_results_do_not_push_out_anothers(autojump_clock):
    async with Rig(always(200), max_results=20_000).running() as rig:
        rig.offer("quiet")
        rig.offer()
        oldest = await rig.accept(name="quiet")
        for _ in range(100):
            await rig.accept()
            await trio.sleep(2)
        assert (await rig.state(oldest), rig.rows("calls") < 20) == ("succeeded", True)
