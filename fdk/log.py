"""Official interface: the FDK's loggers, and the call id that log lines carry."""

import logging

from fdk.server import logs


class RequestFormatter(logging.Formatter):
    """A formatter whose format can use `%(fn_request_id)s`."""

    def format(self, record: logging.LogRecord) -> str:
        record.fn_request_id = logs.state.call_id
        return super().format(record)


def set_request_id(rid: str | None) -> None:
    logs.state.call_id = rid


def get_logger() -> logging.Logger:
    """The logger that FDK_DEBUG turns on."""
    return logging.getLogger("fdk")


def get_request_log() -> logging.Logger:
    """The logger that reports failed calls."""
    return logging.getLogger("fn")


def log(message: object) -> None:
    get_logger().debug(message)
