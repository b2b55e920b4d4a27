"""Training a network on controls in template space, and writing its maps as `frugal detect` does."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from networks import FastFlow, LightAutoencoder, ResNetAutoencoder
from scipy import ndimage

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.mri.registration.coordinate_maps import sample
from frugal_cli.runtime.grid import Grid, voxel_positions
from frugal_cli.runtime.resources import Meter

# The template's brain, in axial slices at 2 mm.
GRID = Grid((96, 96, 84), np.array([[2, 0, 0, -95], [0, 2, 0, -112], [0, 0, 2, -76], [0, 0, 0, 1.0]]))
ALPHA = 0.02
# The networks' maps are smoothed as much as --spatial pools.
SMOOTHING_MM = 3.0
BATCH = 16
CHECKS = 8


@dataclass(frozen=True)
class Recipe:
    """With an `encoder`, which names another recipe, the network is FastFlow on that autoencoder."""

    autoencoder: type
    steps: int
    learning_rate: float
    encoder: str | None = None


RECIPES = {
    "light-error": Recipe(LightAutoencoder, 1200, 1e-2),
    "light-flow": Recipe(LightAutoencoder, 400, 5e-3, "light-error"),
    "resnet-error": Recipe(ResNetAutoencoder, 480, 2e-3),
    "resnet-flow": Recipe(ResNetAutoencoder, 240, 2e-3, "resnet-error"),
}


def _in_template(subject):
    """Axial slices (84, 2, 96, 96) of the T1w and of the brain mask."""
    points = read_coordinate_map(subject["from_template"]).at(voxel_positions(GRID))
    image = open_image(subject["t1w"])
    brain = open_image(subject["mask"]).read_mask(onto=image.grid)
    both = sample(np.stack([image.read() * brain, brain], axis=-1), image.grid, points, order=1)
    return torch.from_numpy(both.reshape(*GRID.shape, 2).transpose(2, 3, 0, 1).copy())


def _brain_slices(subjects):
    volumes = map(_in_template, subjects)
    return torch.cat([slices[slices[:, 1].mean((1, 2)) > 0.02].half() for slices in volumes])


def _fastest_precision(network):
    """bfloat16 halves the ResNet's time where the processor has it, and gains nothing on few channels."""
    large = max(getattr(network, "autoencoder", network).channels) > 16
    return torch.autocast("cpu", torch.bfloat16, enabled=large and torch.cpu._is_avx512_bf16_supported())


def _loss(network, slices):
    with _fastest_precision(network):
        return network.loss(slices[:, :1].float(), slices[:, 1:].float())


def _build(name, work):
    recipe = RECIPES[name]
    network = recipe.autoencoder()
    if recipe.encoder:
        network.load_state_dict(torch.load(work / recipe.encoder / "network.pt")["weights"])
        network = FastFlow(network)
    return network.to(memory_format=torch.channels_last)


@torch.no_grad()
def _validation_loss(network, slices):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return float(np.mean([_loss(network.eval(), batch) for batch in slices.split(2 * BATCH)]))


@torch.no_grad()
def _score_volume(network, slices):
    with _fastest_precision(network):
        scores = torch.cat([network.eval().score(batch[:, :1]) for batch in slices.split(BATCH)])
    scores, brain = (one.float().permute(1, 2, 0).numpy() for one in (scores[:, 0], slices[:, 1]))
    total, weight = (ndimage.gaussian_filter(one, SMOOTHING_MM / 2) for one in (scores * brain, brain))
    return total / np.maximum(weight, 1e-6)


def _subject_scores(network, subject):
    """The subject's grid, its brain mask, and the scores inside that."""
    mask = open_image(subject["mask"])
    brain = mask.read_mask()
    points = read_coordinate_map(subject["to_template"]).at(voxel_positions(mask.grid, brain))
    return mask.grid, brain, sample(_score_volume(network, _in_template(subject)), GRID, points, order=1)


def train(name, work, controls, effort):
    """AdamW on a one-cycle schedule, with mirrored slices.

    A fifth of the controls choose the best of the checkpoints, and set the threshold.
    """
    meter, recipe = Meter(), RECIPES[name]
    torch.set_num_threads(1)
    torch.manual_seed(0)
    held_out = controls[::5]
    fitted, checked = _brain_slices(one for one in controls if one not in held_out), _brain_slices(held_out)
    network, steps = _build(name, work), CHECKS * max(1, round(recipe.steps * effort / CHECKS))
    parameters = [one for one in network.parameters() if one.requires_grad]
    optimiser = torch.optim.AdamW(parameters, weight_decay=1e-4, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, recipe.learning_rate, steps, pct_start=0.1)
    losses = []
    for step in range(1, steps + 1):
        batch = fitted[torch.randint(len(fitted), (BATCH,))]
        batch[::2] = batch[::2].flip(2)
        optimiser.zero_grad()
        _loss(network.train(), batch).backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimiser.step()
        schedule.step()
        if step % (steps // CHECKS) == 0:
            losses.append(_validation_loss(network, checked[::11]))
            print(f"{name}, step {step}: loss {losses[-1]:.5f}, {meter.read()['cpu_s']:.0f} s", flush=True)
            if losses[-1] <= min(losses):
                best = copy.deepcopy(network.state_dict())
    network.load_state_dict(best)
    healthy = np.concatenate([_subject_scores(network, subject)[2][::7] for subject in held_out])
    torch.save(
        {"weights": best, "threshold": float(np.quantile(healthy, 1 - ALPHA))}, work / name / "network.pt"
    )
    return meter.read() | {
        "parameters": sum(one.numel() for one in parameters),
        "epochs": steps * BATCH / len(fitted),
        "validation_losses": losses,
    }


def detect(name, work, subjects):
    meter = Meter()
    torch.set_num_threads(1)
    network, saved = _build(name, work), torch.load(work / name / "network.pt")
    network.load_state_dict(saved["weights"])
    for subject in subjects:
        grid, brain, scores = _subject_scores(network, subject)
        volume = np.zeros(grid.shape, np.float32)
        volume[brain] = scores
        person = subject["participant_id"]
        for suffix, values in (("score", volume), ("anomaly", volume > saved["threshold"])):
            write_image(work / name / "maps" / person / f"{person}_{suffix}.nii.gz", values, grid)
    return meter.read()
