import time

from slotwise.errors import InputError


def compile() -> None:
    """Fill the cache of compiled code ahead, as in an image's build step."""
    from slotwise.compiled.cache import writable_folder
    from slotwise.precompile import compile_all

    if not (folder := writable_folder()):
        raise InputError("There is no folder to keep it in. Set NUMBA_CACHE_DIR to one.")
    started = time.monotonic()
    compile_all()
    print(f"The compiled code is in {folder}, after {time.monotonic() - started:.0f} s.")
