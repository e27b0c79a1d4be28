"""``python -m nstagger``, which is also how torchrun starts it."""

from .cli import main

main()
