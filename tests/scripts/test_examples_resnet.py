import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torch.optim.optimizer import register_optimizer_step_pre_hook

from lrplan.scheduler import cosine, linear, transfer_lr, wsd

EXAMPLES = Path(__file__).parents[2] / "scripts" / "examples"


@pytest.fixture
def resnet(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("resnet")


@pytest.fixture
def updates():
    seen = []

    def record(optimizer, args, kwargs):
        (group,) = optimizer.param_groups
        seen.append(group | {"params": sum(tensor.numel() for tensor in group["params"])})

    with register_optimizer_step_pre_hook(record):
        yield seen


@pytest.fixture
def folder(tmp_path):
    """Two classes, with a grey image and stray files, as ImageNet and its copies have."""
    for split, name, mode in [("train", "cat", "L"), ("train", "dog", "RGB"), ("val", "dog", "CMYK")]:
        place = tmp_path / split / name
        place.mkdir(parents=True)
        pixels = np.random.default_rng(0).integers(256, size=(30, 50, 3), dtype=np.uint8)
        Image.fromarray(pixels).convert(mode).save(place / "one.JPEG")
        (place / "._one.JPEG").write_text("not an image")
        (place.parent / "labels.txt").write_text("cat dog")
    return tmp_path


def test_cosine_and_linear_train_at_the_rate_transferred_from_the_best_wsd_run(resnet, updates, tmp_path):
    out = tmp_path / "rows.json"
    resnet.main(["--digits", "--epochs=1", "--seeds=1", "--lrs", "1e-5", "0.1", f"--out={out}"])
    source, targets = wsd(40, 2), [cosine(40, 2), linear(40, 2)]
    expected = [1e-5 * source.factors(), 0.1 * source.factors()]
    expected += [transfer_lr(0.1, source, target) * target.factors() for target in targets]
    assert [update["lr"] for update in updates] == pytest.approx(np.concatenate(expected), rel=1e-12)
    untrained, *trained = (row["accuracy"] for row in json.loads(out.read_text()))
    assert untrained < 0.3 and min(trained) > 0.5


@pytest.mark.slow
def test_a_folder_trains_resnet_50_with_the_published_optimiser(resnet, updates, folder):
    sizes = ["--epochs=1", "--batch-size=2", "--micro-batch-size=1", "--workers=0"]
    resnet.main([f"--folder={folder}", *sizes, "--lrs=0.001", f"--out={folder / 'rows.json'}"])
    backbone, head = 23_508_032, 2 * (2048 + 1)  # torchvision's ResNet-50 has 25,557,032 with 1,000 classes
    settings = [(update["params"], update["momentum"], update["weight_decay"]) for update in updates]
    assert settings == [(backbone + head, 0.9, 1e-4)] * 3


def test_validation_labels_follow_the_training_classes_when_a_class_is_missing(resnet, folder):
    train_set, val_set = resnet.image_folders(folder)
    assert [label for _, label in train_set] == [0, 1]
    assert [(image.shape, label) for image, label in val_set] == [((3, 224, 224), 1)]


def test_a_wrong_folder_or_batch_size_is_refused_before_training(resnet, folder, capsys):
    with pytest.raises(SystemExit):
        resnet.main([f"--folder={folder}"])
    assert "There are 2 training images" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="no images in class folders"):
        resnet.main([f"--folder={folder / 'train'}"])
    (folder / "val" / "bird").mkdir()
    with pytest.raises(SystemExit, match="'bird'"):
        resnet.main([f"--folder={folder}"])
