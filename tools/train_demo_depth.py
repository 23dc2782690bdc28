"""Train the demo's depth network on rendered rooms. It needs `pip install torch onnx`.

The network is good for the demo only: it has never seen a photograph.
"""

import argparse
import io
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm, trange

from simsync_ros.io.atomic import replacing
from simsync_ros.sim.room import DEMO_MODEL, look, pinhole, room
from simsync_ros.vision.networks import import_onnxruntime

WIDTH, HEIGHT = 128, 96
CHANNELS = (12, 24, 48, 72, 96)
# The demo and the tests use small seeds, so their rooms are new to the network.
FIRST_TRAINING_SEED = 1000
VALIDATION_SEEDS = range(900, 905)
VIEWS_PER_ROOM = 60
BATCH = 16
LEARNING_RATE = 4e-3
IMAGENET_MEAN = torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1)
IMAGENET_DEVIATION = torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1)
NOTICE = (
    "Good for the simsync demo only: trained on the project's rendered rooms, never on photographs."
)


def block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class DepthNet(nn.Module):
    """A small U-Net from normalised RGB (B, 3, H, W) to relative disparity (B, H, W)."""

    def __init__(self) -> None:
        super().__init__()
        steps = list(pairwise(CHANNELS))
        self.stem = block(3, CHANNELS[0], stride=2)
        # The floor's depth follows from its place in the image, which convolutions cannot see.
        self.position = nn.Parameter(torch.zeros(1, CHANNELS[0], HEIGHT // 2, WIDTH // 2))
        self.down = nn.ModuleList(nn.Sequential(block(a, b, 2), block(b, b)) for a, b in steps)
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in reversed(steps))
        self.up = nn.ModuleList(block(a, a) for a, _ in reversed(steps))
        self.head = nn.Conv2d(CHANNELS[0], 1, 1)

    def forward(self, image: Tensor) -> Tensor:
        features, skips = self.stem(image) + self.position, []
        for stage in self.down:
            skips.append(features)
            features = stage(features)
        for narrow, stage in zip(self.narrow, self.up, strict=True):
            features = stage(doubled(narrow(features)) + skips.pop())
        return doubled(self.head(features))[:, 0].exp()


def doubled(features: Tensor) -> Tensor:
    return functional.interpolate(features, scale_factor=2.0, mode="bilinear")


def render(seeds: Iterable[int]) -> tuple[Tensor, Tensor]:
    """uint8 images (n, 3, H, W) and depths (n, H, W) from random upright views of these rooms."""
    cameras = [pinhole(WIDTH, HEIGHT, fov_deg) for fov_deg in (58, 65, 72)]
    images, depths = [], []
    for seed in tqdm(seeds, desc="rendering", unit="room", disable=None):
        scene, rng = room(seed), np.random.default_rng([seed, 1])
        for view in range(VIEWS_PER_ROOM):
            position = rng.uniform((-1.4, -1.4, 1.2), (1.4, 1.4, 1.6))
            pose = look(position, rng.uniform(0, 360), rng.normal(-13, 5), rng.normal(0, 2.5))
            image, depth = scene.render(cameras[view % len(cameras)], pose)
            images.append(image)
            depths.append(depth)
    return torch.tensor(np.array(images)).permute(0, 3, 1, 2), torch.tensor(np.array(depths))


def normalised(images: Tensor) -> Tensor:
    return (images / 255 - IMAGENET_MEAN) / IMAGENET_DEVIATION


def loss(disparities: Tensor, depths: Tensor) -> Tensor:
    """Log error up to each image's scale, and its gradients, which keep walls flat."""
    error = (disparities * depths).log()
    error = error - error.mean(dim=(1, 2), keepdim=True)
    coarse = error[:, ::4, ::4]
    return error.abs().mean() + coarse.diff(dim=1).abs().mean() + coarse.diff(dim=2).abs().mean()


def train(images: Tensor, depths: Tensor, steps: int) -> DepthNet:
    network = DepthNet().to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, steps, pct_start=0.1)
    for step in trange(steps, desc="training", disable=None):
        chosen = torch.randint(len(images), (BATCH,))
        batch = normalised(images[chosen] * (0.85 + 0.3 * torch.rand(BATCH, 3, 1, 1)))
        truth = depths[chosen]
        if step % 2:
            batch, truth = batch.flip(-1), truth.flip(-1)
        optimizer.zero_grad()
        loss(network(batch), truth).backward()
        optimizer.step()
        schedule.step()
    return network.eval()


def export(network: DepthNet) -> bytes:
    """An ONNX file with the metadata that tells simsync how to use it."""
    buffer = io.BytesIO()
    example = (torch.zeros(1, 3, HEIGHT, WIDTH),)
    names = {"input_names": ["image"], "output_names": ["disparity"]}
    torch.onnx.export(network, example, buffer, opset_version=17, dynamo=False, **names)
    model = onnx.load_from_string(buffer.getvalue())
    model.doc_string = NOTICE
    onnx.helper.set_model_props(model, {"simsync.preset": "depth_anything_v2", "notice": NOTICE})
    return model.SerializeToString()


def relative_error(model: bytes, images: Tensor, depths: Tensor) -> float:
    """Mean absolute relative depth error of the exported file, after median scaling."""
    session = import_onnxruntime().InferenceSession(model, providers=["CPUExecutionProvider"])
    errors = []
    for image, depth in zip(normalised(images).numpy(), depths.numpy(), strict=True):
        ratios = 1 / (session.run(None, {"image": image[None]})[0][0] * depth)
        errors.append(np.abs(ratios / np.median(ratios) - 1).mean())
    return float(np.mean(errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=DEMO_MODEL)
    parser.add_argument("--rooms", type=int, default=50)
    parser.add_argument("--steps", type=int, default=1800)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    images, depths = render(range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + arguments.rooms))
    model = export(train(images, depths, arguments.steps))
    with replacing(arguments.out) as temporary:
        temporary.write_bytes(model)
    error = relative_error(model, *render(VALIDATION_SEEDS))
    print(f"{arguments.out}: {len(model) / 1e6:.2f} MB, AbsRel {error:.3f} on unseen rooms")


if __name__ == "__main__":
    main()
