"""Trace cfpjax as it would be for another platform, and count the passes of its loops."""

import contextlib
from unittest import mock

import jax
from jax import lax

from cfpjax._src import settings
from cfpjax._src.programs import cache


@contextlib.contextmanager
def _patched(*patches):
    """What was traced without them must not be reused with them, nor the other way round."""
    with contextlib.ExitStack() as stack:
        for forget in (cache._programs.clear, jax.clear_caches):
            forget()
            stack.callback(forget)
        for each in patches:
            stack.enter_context(mock.patch.object(*each))
        yield


def as_on(platform):
    """The code still runs on the device that JAX has."""
    return _patched((settings, "platform", lambda: platform))


@contextlib.contextmanager
def counting_passes():
    """A list with an entry for each pass of a loop whose length is not known ahead.

    Those are the passes at which a GPU waits for the host. It is complete after the block.
    """
    passes, while_loop, fori_loop = [], lax.while_loop, lax.fori_loop

    def counted(body):
        def run(*args):
            jax.debug.callback(lambda: passes.append(None))
            return body(*args)

        return run

    def counting_fori(lower, upper, body, first):
        is_open = any(isinstance(each, jax.core.Tracer) for each in (lower, upper))
        return fori_loop(lower, upper, counted(body) if is_open else body, first)

    def counting_while(going, body, first):
        return while_loop(going, counted(body), first)

    with _patched((lax, "while_loop", counting_while), (lax, "fori_loop", counting_fori)):
        yield passes
        jax.effects_barrier()
