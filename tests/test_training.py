import csv
import sys

import lightning
import numpy as np
import pytest
import torch

import torch_hsi
import train
import unrolled
from torch_hsi import io
from torch_hsi.cli import main
from unrolled.data import CubeData
from unrolled.training import UnrolledTraining, blind_spot_error

from .helpers import ROOT, noisy_scene, psnr, run_python, small_cube

pytestmark = pytest.mark.filterwarnings("ignore:.*(num_workers|logging interval|exists and is not empty|LeafSpec)")

TINY = ["--data.scenes=3", "--data.crop_size=16", "--data.crop_bands=20", "--data.crops_per_epoch=4"]
TINY += ["--trainer.check_val_every_n_epoch=1"]
TINY += ["--data.validation_crops=2", "--trainer.max_epochs=1", "--trainer.accelerator=cpu", "--model.stages=2"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(command, name, *more):
        monkeypatch.setattr(sys, "argv", ["train.py", command, f"--config={ROOT}/configs/{name}.yaml", *TINY, *more])
        train.main()

    return call


@pytest.fixture
def cubes(tmp_path):
    (folder := tmp_path / "cubes").mkdir()
    for seed, (name, shape) in enumerate({"a.hdr": (12, 30, 20), "b.tif": (25, 14, 40), "c.npy": (18, 20, 20)}.items()):
        cube = 900 * torch_hsi.synthetic_scene(*shape, seed=seed).numpy()
        cube[:, :2], cube[3] = np.nan, 7
        io.write(folder / name, cube)
    (folder / "README").write_text("not a cube")
    return folder


def logged(folder, version):
    with next(folder.glob(f"runs/*/version_{version}/metrics.csv")).open() as file:
        return {name: float(value) for row in csv.DictReader(file) for name, value in row.items() if value}


def checkpoint(folder, version=0):
    return next(folder.glob(f"runs/*/version_{version}/checkpoints/last.ckpt"))


@pytest.mark.parametrize("config", sorted(path.stem for path in (ROOT / "configs").glob("*.yaml")))
def test_every_config_trains_and_exports(config, run, tmp_path):
    run("fit", config)
    assert np.isfinite(logged(tmp_path, 0)["val/loss"])
    assert main(["export", str(checkpoint(tmp_path)), "model.safetensors"]) == 0
    model = unrolled.load("model.safetensors")
    assert model.log_factors.any() and model(small_cube()).isfinite().all()


def test_fit_resume_validate_test_and_predict_on_a_folder(run, cubes, tmp_path):
    data = (f"--data.folder={cubes}", "--data.batch_size=2")
    run("fit", "sdtvla", *data)
    run("fit", "sdtvla", *data, f"--ckpt_path={checkpoint(tmp_path)}", "--trainer.max_epochs=3")
    last = max(tmp_path.glob("runs/*/*/checkpoints/last.ckpt"), key=lambda path: path.stat().st_mtime)
    assert torch.load(last, weights_only=True)["global_step"] == 6
    for version, (command, prefix) in enumerate((("validate", "val"), ("test", "test")), 2):
        run(command, "sdtvla", *data, f"--ckpt_path={last}")
        assert {f"{prefix}/{name}" for name in ("mpsnr", "mssim", "mfsim", "ergas", "msa")} < logged(
            tmp_path, version
        ).keys()
    run("predict", "sdtvla", *data, f"--ckpt_path={last}")
    assert sorted(path.name for path in (tmp_path / "predictions").iterdir()) == ["a.hdr", "a.img", "b.tif", "c.npy"]
    run("predict", "sdtvla", *data, f"--ckpt_path={last}", "--model.predictions=elsewhere")
    assert (tmp_path / "elsewhere" / "c.npy").exists()
    assert (io.read("predictions/b.tif").data[3] == 7).all()


def test_scenes_are_split_whole_and_noise_is_drawn_anew(cubes):
    data = CubeData(str(cubes), crop_size=64)
    data.setup("fit")
    assert [[scene.name for scene in part] for part in (data.training_scenes, data.validation_scenes)] == [
        ["a", "b"],
        ["c"],
    ]
    training, validation = data.train_dataloader().dataset, data.val_dataloader().dataset
    assert training[0]["noisy"].shape == (11, 30, 20) and not torch.equal(training[0]["noisy"], training[0]["noisy"])
    assert torch.equal(validation[0]["noisy"], validation[0]["noisy"])


def test_two_processes(tmp_path):
    more = ("--trainer.devices=2", "--trainer.strategy=ddp")
    printed = run_python(
        ROOT / "train.py",
        "fit",
        f"--config={ROOT}/configs/sdtvla.yaml",
        *TINY,
        *more,
        cwd=tmp_path,
        MASTER_ADDR="127.0.0.1",
    )
    assert torch.load(checkpoint(tmp_path), weights_only=True)["global_step"] == 2, printed
    assert np.isfinite(logged(tmp_path, 0)["val/mpsnr"])


def test_self_supervision_sees_no_clean_cube_and_still_learns():
    data = CubeData(already_noisy=True, scenes=2)
    data.setup("fit")
    assert data.train_dataloader().dataset[0].keys() == {"noisy", "mask"}

    noisy, clean = noisy_scene(40, 32, 32)
    model = unrolled.Unrolled(torch_hsi.SDTVLA(), 5, noise_conditioned=True)
    before, optimizer = psnr(model(noisy).detach(), clean), torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(40):
        optimizer.zero_grad()
        blind_spot_error(model, noisy, None, 0.1, None).backward()
        optimizer.step()
    assert psnr(model(noisy).detach(), clean) > before + 1


def test_radiance_scenes_take_their_share_of_the_training():
    data = CubeData(scenes=4, radiance_share=0.5, validation_fraction=0)
    data.setup("fit")
    # Only a smooth reflectance scene is stretched to start at 0 in every band.
    assert [bool(scene.cube.amin((1, 2)).any()) for scene in data.training_scenes] == [False, True, False, True]
    assert all(-0.5 < scene.cube.median() < 1 for scene in data.training_scenes)


def test_a_resumed_run_draws_new_crops(run, tmp_path, monkeypatch):
    seen, step = [], UnrolledTraining.training_step

    def noting(self, batch, index):
        seen.extend(item["noisy"].sum().item() for item in batch)
        return step(self, batch, index)

    monkeypatch.setattr(UnrolledTraining, "training_step", noting)
    run("fit", "sdtvla")
    run("fit", "sdtvla", f"--ckpt_path={checkpoint(tmp_path)}", "--trainer.max_epochs=2")
    assert len(set(seen)) == 8


@pytest.mark.parametrize("learn", [["tv_weight"], None])
def test_every_trained_parameter_gets_a_gradient_as_ddp_demands(learn):
    model = unrolled.Unrolled(torch_hsi.SDTVLA(), 4, learn=learn, noise_conditioned=True)
    model(small_cube(dtype=torch.float32)).sum().backward()
    assert all(parameter.grad is not None for parameter in model.parameters() if parameter.requires_grad)


def test_the_prior_learns_alone_and_then_through_the_stages_and_resumes(run, tmp_path, monkeypatch):
    seen, step = [], UnrolledTraining.training_step

    def noting(self, batch, index):
        seen.append("images" in batch[0])
        return step(self, batch, index)

    monkeypatch.setattr(UnrolledTraining, "training_step", noting)
    small = ("--model.prior={width: 8}", "--data.patch_share=0.7", "--trainer.max_epochs=3")
    run("fit", "prior", *small, "--trainer.max_steps=4")
    first = torch.load(checkpoint(tmp_path), weights_only=True)["state_dict"]
    run("fit", "prior", *small, f"--ckpt_path={checkpoint(tmp_path)}")
    last = max(tmp_path.glob("runs/*/*/checkpoints/last.ckpt"), key=lambda path: path.stat().st_mtime)
    last = torch.load(last, weights_only=True)["state_dict"]
    assert seen == [True] * 8 + [False] * 4
    assert not first["model.prior_factors"].any() and last["model.prior_factors"].all()
    assert all(not torch.equal(first[name], last[name]) for name in first if name.startswith("model.prior."))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--model.prior=null"], "the model has none"),
        (["--trainer.reload_dataloaders_every_n_epochs=0"], "reload_dataloaders"),
        (["--data.already_noisy=true"], "fine_tune"),
    ],
)
def test_patches_that_cannot_be_used_are_refused(run, more, message):
    with pytest.raises(ValueError, match=message):
        run("fit", "prior", "--trainer.max_epochs=2", *more)


@pytest.mark.parametrize(("initial", "is_noisy"), [("prior", "true"), ("mine.safetensors", "false")])
def test_fine_tuning_starts_from_the_model_that_is_named(run, cubes, tmp_path, initial, is_noisy):
    before = unrolled.pretrained("prior" if initial == "prior" else "3datvlr")
    unrolled.save(before, tmp_path / "mine.safetensors")
    run("fit", "fine_tune", f"--model.initial={initial}", f"--data.folder={cubes}", f"--data.already_noisy={is_noisy}")
    unrolled.export(checkpoint(tmp_path), tmp_path / "after.safetensors")
    after = unrolled.load(tmp_path / "after.safetensors")
    changes = [(old - new).abs().max() for old, new in zip(before.parameters(), after.parameters(), strict=True)]
    assert type(after.solver) is type(before.solver) and 0 < max(changes) < 0.02


def test_pictures_reach_a_logger_that_takes_images(tmp_path):
    class Album(lightning.pytorch.loggers.CSVLogger):
        def log_image(self, key, images, step):
            pictures[key] = images[0]

    pictures, data = {}, CubeData(scenes=2, crop_size=20, crop_bands=40, validation_crops=2, noise="glf-5")
    trainer = lightning.Trainer(logger=Album(tmp_path), accelerator="cpu", enable_progress_bar=False)
    trainer.validate(UnrolledTraining(initial="sdtvla"), data, verbose=False)
    before, after, removed, clean = np.split(pictures["val/before_and_after"].astype(float), 4, 1)
    assert before.shape == (20, 20, 3) and abs(removed.mean() - 128) < 10
    assert np.abs(after - clean).mean() < np.abs(before - clean).mean() / 2
