import time

from slotwise.errors import InputError


def compile() -> None:
    """Fill the cache of compiled code ahead, as in an image's build step."""
    from slotwise._compile import cache_folder
    from slotwise.precompile import compile_all

    if not cache_folder():
        raise InputError("There is no folder to keep it in. Set NUMBA_CACHE_DIR to one.")
    started = time.monotonic()
    compile_all()
    print(f"The compiled code is in {cache_folder()}, after {time.monotonic() - started:.0f} s.")
