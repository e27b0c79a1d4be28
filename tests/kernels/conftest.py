import pytest


@pytest.fixture(scope="module")
def quick_interpreter():
    """It patches triton.language anew for each helper call, which is most of its time."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")

    patch, launch, seen = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def once_per_module(function):
        if function.__module__ not in seen:
            seen.add(function.__module__)
            return patch(function)

    def fresh_launch(*arguments, **options):
        seen.clear()
        return launch(*arguments, **options)

    with pytest.MonkeyPatch.context() as patcher:
        patcher.setattr(interpreter, "_patch_lang", once_per_module)
        patcher.setattr(interpreter.GridExecutor, "__call__", fresh_launch)
        yield
