"""Non-Cartesian sampling as an explicit sum of waves, and small scans to use it on."""

import subprocess

import numpy as np

import teusqa_jax as tq
from tests import references

FSE = tq.FSE(etl=4, esp_ms=25, tr_ms=2000)
FSE_OPTIONS = "--sequence fse --etl 4 --esp-ms 25 --tr-ms 2000"


def waves(positions, plane):
    """(samples, voxels), with voxel N // 2 at the origin."""
    voxels = np.indices(plane).reshape(2, -1).T - np.array(plane) // 2
    return np.exp(-2j * np.pi * (np.reshape(positions, (-1, 2)) / plane) @ voxels.T) / np.sqrt(len(voxels))


def kspace_of(images, coils, trajectory):
    """(Q, C, L, M)."""
    return np.stack(
        [
            ((coils * image).reshape(len(coils), -1) @ waves(at, image.shape).T).reshape(-1, *at.shape[:2])
            for image, at in zip(np.asarray(images), trajectory.positions, strict=True)
        ]
    )


def scattered(contrasts, plane, seed=0, **options):
    """Samples anywhere, with unequal weights, of which some are 0."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-0.5, 0.5, (contrasts, 3, 7, 2)) * plane
    return tq.Trajectory(positions, plane, rng.choice([0, 1, 1, 2.5], positions.shape[:-1]), **options)


def random_problem(model, plane):
    trajectory = scattered(model.contrasts, plane, zero_fill=False)
    return references.random_problem(model, plane)._replace(mask=trajectory)


def jacobian(problem):
    """That of the whitened samples' real and imaginary parts."""
    trajectory, voxels = problem.mask, problem.theta.reshape(-1, problem.theta.shape[-1])
    slopes, rows = np.asarray(references.slopes_of(problem.model, voxels)), []
    for q, (positions, weights) in enumerate(zip(trajectory.positions, trajectory.weights, strict=True)):
        weighted = np.sqrt(weights).reshape(-1, 1) * waves(positions, trajectory.plane) / problem.sigma
        for coil in problem.coils.reshape(len(problem.coils), -1):
            rows.append(((weighted * coil)[:, :, None] * slopes[:, q]).reshape(len(weighted), -1))
    return np.concatenate([np.concatenate(rows).real, np.concatenate(rows).imag])


def radial_scan(shape=(16, 16), model=FSE, readouts=8, **options):
    return references.small_scan(shape, tq.Pattern("radial", readouts=readouts), model, **options)


def bart(folder, *commands):
    for command in commands:
        subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
