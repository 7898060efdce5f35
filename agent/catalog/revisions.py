"""Revisions: which of them a change makes and drops, what changed in each, and going back to one. No I/O."""

from collections.abc import Iterator, Mapping
from typing import Any

from msgspec.structs import replace

from agent.catalog.contents import Change, Contents
from agent.errors import Conflict, NotFound
from agent.functions.model import App, Fn, Record, Revision, Rollback, Trigger
from agent.functions.options import PREFIX
from agent.ids import new_id

# An app's rules of access never go back: they may have been tightened for a reason.
_ACCESS = (
    "SlimFaas/DefaultVisibility",
    "SlimFaas/DefaultTrust",
    "SlimFaas/PathsStartWithVisibility",
    "SlimFaas/SubscribeEvents",
    PREFIX + "rate_limit",
)


def history(stored: Contents, fn_id: str) -> list[Revision]:
    """The oldest first. A function that was stored before there were revisions gets its first here."""
    kept = {revision.number: revision for revision in stored.all(Revision, fn_id=fn_id)}
    if (current := _snapshot(stored, fn_id)) and current.number not in kept:
        kept[current.number] = replace(current, created_at=current.fn.updated_at, changes=("created",))
    return [kept[number] for number in sorted(kept)]


def with_revisions(stored: Contents, change: Change, *, token: str, now: str, keep: int) -> Change:
    """The same change, with a new revision of each function that it alters."""
    fn_ids = _affected(stored, change)
    before = {fn_id: (_snapshot(stored, fn_id), history(stored, fn_id)) for fn_id in fn_ids}
    put, remove = {record.id: record for record in change.put}, list(change.remove)
    with stored.applied(change):
        after = {fn_id: _snapshot(stored, fn_id) for fn_id in fn_ids}
        app_settings = {record.id: record.settings for record in change.put if isinstance(record, App)}
    gone = {record.id for record in change.remove}
    for fn_id, (old, kept) in before.items():
        new = after[fn_id]
        if fn_id in gone:
            remove += kept
        if new is None or (old and new.number != old.number):  # the latter is a rollback
            continue
        if new.fn.app_id in app_settings:  # which ends what a rollback has held on to
            new = replace(new, fn=replace(new.fn, rollback=None), app=app_settings[new.fn.app_id])
            put[fn_id] = new.fn
        if changes := tuple(differences(old, new)) if old else ("created",):
            number, previous = kept[-1].number + 1 if kept else 1, old.number if old else 0
            fn = put[fn_id] = replace(new.fn, revision=number)
            made = replace(
                new, id=_id_of(fn), fn=fn, created_at=now, previous=previous, token=token, changes=changes
            )
            # The one that has been serving goes last, however old it is.
            earlier = sorted(kept, key=lambda each: each.number == previous)
            surplus = max(0, len(earlier) + 1 - keep)
            remove += earlier[:surplus]
            put |= {each.id: each for each in (*earlier[surplus:], made) if each.id not in stored.records}
    return Change(tuple(put.values()), tuple(remove))


def differences(old: Revision, new: Revision) -> Iterator[str]:
    """For people, who may not be allowed to see the values of `config`."""
    if old.code != new.code:
        yield "code"
    elif old.fn.image != new.fn.image:
        yield "the image's name"
    for key in "memory", "timeout", "idle_timeout":
        if (before := getattr(old.fn, key)) != (after := getattr(new.fn, key)):
            yield f"{key} {before or 'unset'} -> {after or 'unset'}"
    yield from (f"config {key}" for key in _changed_keys(old.fn.config, new.fn.config))
    yield from (key.removeprefix(PREFIX) for key in _changed_keys(old.fn.annotations, new.fn.annotations))
    yield from (f"trigger {name}" for name in _changed_keys(_triggers(old), _triggers(new)))
    yield from (f"the app's config {key}" for key in _changed_keys(old.app.config, new.app.config))
    yield from (f"the app's {key}" for key in _changed_keys(old.app.annotations, new.app.annotations))
    if old.app.syslog_url != new.app.syslog_url:
        yield "the app's syslog_url"


def choose(kept: list[Revision], current: int, number: int | None) -> Revision:
    """The revision of that number, or else the one that the current one replaced."""
    by_number = {revision.number: revision for revision in kept}
    if number is None:
        number = by_number[current].previous
        if number not in by_number:
            number = max((each for each in by_number if each < current), default=0)
        if not number:
            raise Conflict(f"revision {current} is the oldest that is kept, so there is none to go back to")
    if number not in by_number:
        raise NotFound(f"revision {number} is not kept. These are: {', '.join(map(str, by_number))}.")
    return by_number[number]


def rollback(contents: Contents, target: Revision, token: str) -> Change:
    """The app is shared, so it stays. If its settings have changed since, the function gets the old ones."""
    fn, triggers = contents.get(Fn, target.fn_id), contents.all(Trigger, fn_id=target.fn_id)
    current = contents.get(App, fn.app_id).settings
    annotations = {key: value for key, value in target.app.annotations.items() if key not in _ACCESS}
    annotations |= {key: value for key, value in current.annotations.items() if key in _ACCESS}
    held = replace(target.app, annotations=annotations)
    restored = replace(
        target.fn,
        created_at=fn.created_at,
        updated_at=fn.updated_at,
        yields_name=fn.yields_name,
        rollback=Rollback(token, None if held == current else held),
    )
    ours = {trigger.id for trigger in triggers}
    wanted = [  # one may have passed to another function
        each if each.id in ours or each.id not in contents.records else replace(each, id=new_id())
        for each in target.triggers
    ]
    wanted_ids = {trigger.id for trigger in wanted}
    return Change((restored, *wanted), tuple(each for each in triggers if each.id not in wanted_ids))


def pinned(stored: Contents, fn: Fn, image_id: str) -> Change:
    """Record which image the current revision stands for. That makes no new revision."""
    [current] = (each for each in history(stored, fn.id) if each.number == fn.revision)
    return Change(
        (replace(fn, image_id=image_id), replace(current, fn=replace(current.fn, image_id=image_id)))
    )


def _id_of(fn: Fn) -> str:
    return f"{fn.id}-{fn.revision}"


def _snapshot(stored: Contents, fn_id: str) -> Revision | None:
    fn = stored.find(Fn, fn_id)
    if fn is None or (app := stored.find(App, fn.app_id)) is None:
        return None
    triggers = tuple(stored.all(Trigger, fn_id=fn_id))
    return Revision(
        id=_id_of(fn), name=fn.name, fn=fn, triggers=triggers, app=fn.app_settings or app.settings
    )


def _affected(stored: Contents, change: Change) -> list[str]:
    records: list[Record | None] = [*change.put, *change.remove]
    records += (stored.records.get(record.id) for record in change.put)  # a trigger can leave a function
    fn_ids: list[str] = []
    for record in records:
        if isinstance(record, App):
            fn_ids += (fn.id for fn in stored.all(Fn, app_id=record.id))
        elif isinstance(record, Fn | Trigger):
            fn_ids.append(record.fn_id if isinstance(record, Trigger) else record.id)
    return list(dict.fromkeys(fn_ids))


def _triggers(revision: Revision) -> dict[str, object]:
    return {each.name: (each.type, each.source, each.annotations) for each in revision.triggers}


def _changed_keys(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    return sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))
