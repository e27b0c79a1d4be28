"""The cases for compiled kernels, by name. They are fixed, since each new shape compiles anew."""

from ..kernels import cases

# CI runs these. Between them they launch every kernel, in tiles of a real model's size.
SAMPLE = {
    "stagger": cases.stagger(2, 3, (3, 2, 5), (2, 3, 4)),
    "gated": cases.gated(2, 64, 64, 32, (6, 20), (4, 5)),
    "block": cases.block(2, 64, 64, (40,), (9,), 2, modes_last=True),
    "transform": cases.transform((1, 20, 6, 20), (2, 3), ((0, 1, -3), (4, 0, 10)), inverse=True),
    "corners": cases.cornered(1, 5, (4, 5, 4), (2, 2, 2)),
    "mlp": cases.mlp(1, 20, 70, 3, (150,)),
    "vorticity": cases.vorticity(2, 3, (5, 7), (3, 2), "walls", True),
    "mac": cases.mac(1, 3, (5, 9), (3, 2), True),
    "mac 3D": cases.mac(1, 2, (4, 2, 1), (1, 2, 3), True, conservative=True),
}
MODELS = [
    cases.model(2, (12, 20), (8, 5), 64),
    cases.model(2, (12, 20), (8, 5), 64, gated_blocks=False),
    cases.model(17, (8, 8), (6, 4), 32),
    cases.model(1, (9, 15), (4, 4), 128),
    cases.model(3, (300,), (17,), 64),
    cases.model(1, (6, 5, 12), (4, 4, 3), 20),
]
OTHERS = [*cases.SMALL, *cases.SEVERAL_TILES, *cases.GATED, *cases.FNOS, *MODELS]
CASES = SAMPLE | {case.name: case for case in OTHERS}
