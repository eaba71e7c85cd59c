"""The images of resnet.py: an ImageNet-style folder, or the digits that ship with scikit-learn."""

import math
import random
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch.utils.data import Dataset, TensorDataset

SIZE = 224
SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp"}
MEAN, STD = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])  # ImageNet's, by colour


class ImageFolder(Dataset):
    """FOLDER/CLASS/IMAGE. Training takes a random crop and flip; validation takes the centre."""

    def __init__(self, folder: Path, classes: list[str], augment: bool) -> None:
        self.classes, self.augment = classes, augment
        self.files = [
            (file, label)
            for label, name in enumerate(classes)
            for file in sorted((folder / name).glob("[!.]*"))
            if file.suffix.lower() in SUFFIXES
        ]
        if not self.files:
            raise SystemExit(
                f"{folder} has no images in class folders. Lay them out as {folder}/CLASS/IMAGE.jpg."
            )

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        file, label = self.files[index]
        image = Image.open(file).convert("RGB")
        image = _random_view(image) if self.augment else ImageOps.fit(image, (SIZE, SIZE), bleed=1 / 16)
        pixels = torch.from_numpy(np.array(image)) / 255  # (height, width, colour)
        return ((pixels - MEAN) / STD).permute(2, 0, 1), label


def image_folders(root: Path) -> tuple[ImageFolder, ImageFolder]:
    classes, val_classes = (
        {path.name for path in (root / split).glob("[!.]*/")} for split in ("train", "val")
    )
    train_set = ImageFolder(root / "train", sorted(classes), augment=True)
    if unknown := sorted(val_classes - classes):
        raise SystemExit(
            f"{root / 'val'} has the class {unknown[0]!r}, which train lacks. Rename or remove it."
        )
    return train_set, ImageFolder(root / "val", sorted(classes), augment=False)


def digits() -> tuple[Dataset, Dataset]:
    """1,297 images to train on and 500 to validate, enlarged to 32 pixels: the stem divides that by 4."""
    from sklearn.datasets import load_digits

    loaded = load_digits()
    order = np.random.RandomState(0).permutation(len(loaded.target))
    images = torch.tensor(loaded.images[order, None], dtype=torch.float32) / 8 - 1
    images = torch.nn.functional.interpolate(images, size=32, mode="bilinear")
    labels = torch.tensor(loaded.target[order])
    return TensorDataset(images[500:], labels[500:]), TensorDataset(images[:500], labels[:500])


def _random_view(image: Image.Image) -> Image.Image:
    chance = random.Random(int(torch.randint(2**62, ())))  # follows torch's seed, in workers too
    area = image.width * image.height * chance.uniform(0.08, 1)
    aspect = (4 / 3) ** chance.uniform(-1, 1)
    width, height = min(math.sqrt(area * aspect), image.width), min(math.sqrt(area / aspect), image.height)
    left, top = chance.uniform(0, image.width - width), chance.uniform(0, image.height - height)
    view = image.resize((SIZE, SIZE), box=(left, top, left + width, top + height))
    return ImageOps.mirror(view) if chance.random() < 0.5 else view
