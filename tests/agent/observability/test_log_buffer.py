"""The lines that are kept for `slimfn logs`."""

import logging

from agent.observability.log import about
from agent.observability.log_buffer import LogBuffer


async def test_a_noisy_function_loses_its_own_oldest_lines_and_no_others():
    logger = logging.Logger("test")
    with LogBuffer(max_size=20_000).recording(logger) as buffer:
        logger.info("precious", extra=about("quiet"))
        for number in range(1000):
            logger.info("%d", number, extra=about("noisy"))
    first, *rest = [line.message for line in buffer.read(0, None, None)[0]]
    assert first == "precious"
    assert 50 < len(rest) < 100
    assert rest == [str(number) for number in range(1000 - len(rest), 1000)]
