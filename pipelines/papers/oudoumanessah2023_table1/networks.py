"""The paper's rivals, on axial slices (batch, 1, 96, 96): two autoencoders, and FastFlow on either encoder.

Each has `loss(images, brain)` to train on and `score(images)`, a map that grows with abnormality.
"""

from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional

PATCH = 15
PATCH_STRIDE = 3
PATCHES_PER_SLICE = 32


def _brain_mean(values, brain):
    weights = functional.adaptive_avg_pool2d(brain, values.shape[2:])
    return (values.float() * weights).sum() / weights.sum()


class LightAutoencoder(nn.Module):
    """Takes a patch of 15 × 15 voxels through 16 numbers, with about the paper's 5,266 parameters."""

    # Channels in and out, kernel size and stride.
    LAYERS = ((1, 3, 5, 1), (3, 4, 3, 1), (4, 12, 3, 3), (12, 16, 3, 1))
    channels = (16,)

    def __init__(self):
        super().__init__()
        down, up = [], []
        for narrow, wide, size, stride in self.LAYERS:
            down += [nn.Conv2d(narrow, wide, size, stride), nn.BatchNorm2d(wide), nn.GELU()]
            up = [nn.ConvTranspose2d(wide, narrow, size, stride), nn.BatchNorm2d(narrow), nn.GELU(), *up]
        self.encoder, self.decoder = nn.Sequential(*down), nn.Sequential(*up[:-2])

    def features(self, images):
        """The code of the patch around every third voxel."""
        return [self.encoder(functional.pad(images, [(PATCH - PATCH_STRIDE) // 2] * 4))]

    def _errors(self, patches):
        return (self.decoder(self.encoder(patches)) - patches) ** 2

    def loss(self, images, brain):
        windows = functional.pad(images[:, 0], [PATCH // 2] * 4).unfold(1, PATCH, 1).unfold(2, PATCH, 1)
        centres = brain[:, 0].nonzero()
        chosen = centres[torch.randint(len(centres), (PATCHES_PER_SLICE * len(images),))]
        return self._errors(windows[tuple(chosen.T)][:, None]).mean()

    def score(self, images):
        """A voxel's squared error, averaged over the patches that hold it."""
        tiling = {"kernel_size": PATCH, "stride": PATCH_STRIDE}
        patches = functional.unfold(images, **tiling).transpose(1, 2)
        errors, occupied = torch.zeros_like(patches), patches.any(2)
        parts = patches[occupied].reshape(-1, 1, PATCH, PATCH).split(512)
        errors[occupied] = torch.cat([self._errors(part).flatten(1) for part in parts])
        errors = errors.transpose(1, 2)
        counts = functional.fold(torch.ones_like(errors[:1]), images.shape[2:], **tiling)
        return functional.fold(errors, images.shape[2:], **tiling) / counts


def _normalised_convolution(before, after, size, stride=1):
    return nn.Sequential(nn.Conv2d(before, after, size, stride, size // 2, bias=False), nn.BatchNorm2d(after))


class _ResidualBlock(nn.Module):
    def __init__(self, before, after, stride=1):
        super().__init__()
        self.first = _normalised_convolution(before, after, 3, stride)
        self.second = _normalised_convolution(after, after, 3)
        self.shortcut = (
            nn.Identity() if before == after else _normalised_convolution(before, after, 1, stride)
        )
        # A block that starts as its shortcut learns much sooner.
        nn.init.zeros_(self.second[1].weight)

    def forward(self, x):
        return torch.relu(self.second(torch.relu(self.first(x))) + self.shortcut(x))


class ResNetAutoencoder(nn.Module):
    """ResNet-18 (He et al. 2016) encodes a whole slice; one residual block for each scale decodes it."""

    channels = (64, 128, 256)

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(_normalised_convolution(1, 64, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1))
        self.stages = nn.ModuleList(
            nn.Sequential(_ResidualBlock(before, after, after // before), _ResidualBlock(after, after))
            for before, after in pairwise((64, 64, 128, 256, 512))
        )
        up = [
            nn.Sequential(_ResidualBlock(before, after), nn.Upsample(scale_factor=2))
            for before, after in pairwise((512, 256, 128, 64))
        ]
        self.decoder = nn.Sequential(
            *up, _ResidualBlock(64, 64), nn.Conv2d(64, 16, 3, padding=1), nn.PixelShuffle(4)
        )

    def features(self, images):
        maps = [self.stem(images)]
        for stage in self.stages[:-1]:
            maps.append(stage(maps[-1]))
        return maps[1:]

    def score(self, images):
        return (self.decoder(self.stages[-1](self.features(images)[-1])) - images) ** 2

    def loss(self, images, brain):
        return _brain_mean(self.score(images), brain)


class _Coupling(nn.Module):
    """One step of the flow: half of the channels scale and shift the other half, then all are permuted."""

    def __init__(self, channels, size):
        super().__init__()
        half = channels // 2
        self.subnet = nn.Sequential(
            nn.Conv2d(half, half, size, padding="same"),
            nn.ReLU(),
            nn.Conv2d(half, channels, size, padding="same"),
        )
        nn.init.zeros_(self.subnet[-1].weight)
        self.register_buffer("order", torch.randperm(channels))

    def forward(self, x):
        kept, moved = x.chunk(2, 1)
        log_scale, shift = self.subnet(kept).float().chunk(2, 1)
        log_scale = 2 * torch.tanh(log_scale / 2)
        moved = moved * log_scale.exp() + shift
        return torch.cat([kept, moved], 1)[:, self.order], log_scale.sum(1, keepdim=True)


class FastFlow(nn.Module):
    """A 2-D normalising flow on each scale of a frozen encoder's features (Yu et al. 2021)."""

    STEPS = 8

    def __init__(self, autoencoder):
        super().__init__()
        self.autoencoder = autoencoder.requires_grad_(False)
        self.norms = nn.ModuleList(nn.BatchNorm2d(count, affine=False) for count in autoencoder.channels)
        self.flows = nn.ModuleList(
            nn.ModuleList(_Coupling(count, 1 if step % 2 else 3) for step in range(self.STEPS))
            for count in autoencoder.channels
        )

    def _latents(self, images):
        """For each scale, half the mean square of the latent map and its log-Jacobian per channel."""
        features = self.autoencoder.eval().features(images)
        for x, norm, flow in zip(features, self.norms, self.flows, strict=True):
            x, log_jacobian = norm(x.float()), 0
            for step in flow:
                x, change = step(x)
                log_jacobian = log_jacobian + change
            yield (x**2).mean(1, keepdim=True) / 2, log_jacobian / x.shape[1]

    def loss(self, images, brain):
        return sum(_brain_mean(energy - jacobian, brain) for energy, jacobian in self._latents(images))

    def score(self, images):
        maps = [
            functional.interpolate(1 - torch.exp(-energy), images.shape[2:], mode="bilinear")
            for energy, _ in self._latents(images)
        ]
        return sum(maps) / len(maps)
