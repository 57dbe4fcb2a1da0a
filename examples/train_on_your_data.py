"""Train on a folder of clean cubes, save the weights, and denoise with them."""

import tempfile
from pathlib import Path

import lightning

import torch_hsi
import unrolled
from torch_hsi.metrics import mpsnr
from unrolled.data import CubeData
from unrolled.training import UnrolledTraining

lightning.seed_everything(0)
with tempfile.TemporaryDirectory() as folder:
    # These stand in for your own files, which may differ in format, size, bands and units.
    for seed, (name, bands, side) in enumerate([("a.tif", 30, 40), ("b.hdr", 45, 32), ("c.mat", 36, 48)]):
        torch_hsi.io.write(Path(folder, name), 4000 * torch_hsi.synthetic_scene(bands, side, side, seed=seed).numpy())

    data = CubeData(folder, noise="mixed", crop_size=24, crops_per_epoch=40, validation_crops=2)
    training = UnrolledTraining("sdtvla", stages=4)
    lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False).fit(training, data)

    unrolled.save(training.model, Path(folder, "mine.safetensors"))
    model = unrolled.load(Path(folder, "mine.safetensors"))

clean = torch_hsi.synthetic_scene(40, 40, 40, seed=9)
noisy = torch_hsi.noise.add_noise(clean, "mixed", seed=0)
untrained = unrolled.Unrolled(torch_hsi.SDTVLA(), stages=4, noise_conditioned=True)
before, after = (mpsnr(torch_hsi.denoise(noisy, band_axis=0, method=m), clean).item() for m in (untrained, model))
print(f"untrained {before:.1f} dB, trained {after:.1f} dB")
