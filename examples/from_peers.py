"""Move an FNO from neuraloperator, the original scripts, PINO, PDEArena or PhysicsNeMo.

python examples/from_peers.py                      a live neuraloperator model
python examples/from_peers.py fno_state_dict.pt    a neuraloperator checkpoint
python examples/from_peers.py darcy.pt 9           the original scripts, padded by 9
python examples/from_peers.py last.ckpt            PDEArena
python examples/from_peers.py fno.mdlus            PhysicsNeMo
"""

import sys

import torch

import nstagger

if len(sys.argv) > 1:
    source, padding = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else None
else:
    from neuralop.models import FNO

    source, padding = FNO((16, 16), 3, 1, 32), None

model = nstagger.convert(source, padding=padding)
design = model.architecture
x = torch.randn(2, design.in_channels, *[2 * max(design.n_modes)] * design.dims)
print(f"{design.block} blocks, {design.n_modes} modes: {tuple(x.shape)} -> {tuple(model(x).shape)}")
if isinstance(source, torch.nn.Module):
    print(f"largest difference from the source: {(model(x) - source(x)).abs().max():.1e}")

# The same weights on each sub-grid: a starting point to train from, no longer the same function.
staggered = nstagger.convert(source, padding=padding, spatial_factors=(2,) * design.dims)
print(f"staggered: {staggered.subgrid_count} sub-grids -> {tuple(staggered(x).shape)}")
