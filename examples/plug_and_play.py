"""A solver as deepinv's plug-and-play prior, restoring a cube of which a quarter of the values are missing."""

import deepinv
import torch

import torch_hsi
from torch_hsi.metrics import mpsnr

torch.manual_seed(0)
clean = torch_hsi.synthetic_scene(bands=32, height=32, width=32)[None]
physics = deepinv.physics.Inpainting(
    clean.shape[1:], mask=0.75, pixelwise=False, noise_model=deepinv.physics.GaussianNoise(0.02)
)
measured = physics(clean)

steps = 12
model = deepinv.optim.optim_builder(
    "HQS",
    prior=deepinv.optim.PnP(torch_hsi.ATVLR()),
    data_fidelity=deepinv.optim.L2(),
    params_algo={"stepsize": 100.0, "g_param": torch.logspace(-0.3, -1.7, steps).tolist()},
    max_iter=steps,
)
restored = model(measured, physics)

before, after = mpsnr(measured, clean).item(), mpsnr(restored, clean).item()
print(f"{before:.1f} dB -> {after:.1f} dB")
