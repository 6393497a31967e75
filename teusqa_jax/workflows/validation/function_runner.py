"""A user's function as the estimator. It gets copies of the data, and nothing of the truth."""

import abc
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...checks import namespace, require_choice, shape_text
from ...errors import InputError
from ...inference.estimator import Reconstruction
from ...models.base import SignalModel
from ...sampling.kinds import as_sampling
from ...sampling.lines import Lines
from .noisy_scans import Job, NoisyScans
from .runners import EstimatorFunction, Run, Runner


class NeedsModel(abc.ABC):
    """An estimator function that has to know the sequence."""

    @abc.abstractmethod
    def for_model(self, model: SignalModel) -> EstimatorFunction: ...


class FunctionRunner(Runner):
    """A parameter of which the function gives no map is NaN in its results."""

    def __init__(self, scans: NoisyScans, function: EstimatorFunction) -> None:
        if isinstance(function, NeedsModel):
            function = function.for_model(scans.given.model)
        self.scans, self._function, self._slices = scans, function, scans.slices(by_block=True)
        self._roi = scans.of_chosen(scans.given.roi)

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Run]:
        return map(self._run, jobs)

    def draws(self, job: Job, result: Reconstruction) -> Callable[[Sequence[int]], list[np.ndarray]] | None:
        def theta_of(kspace: Array) -> Array:
            return jnp.asarray(self._as_theta(self._maps(kspace, job.place)))

        try:
            change = jax.linearize(theta_of, jnp.asarray(self._kspace(job)))[1]
        except Exception:
            # Whatever is not written in JAX stops in its own way.
            return None

        def for_runs(runs: Sequence[int]) -> list[np.ndarray]:
            noise = (self.scans.noise(Job(run, job.place), by_block=True) for run in runs)
            return [np.asarray(change(jnp.asarray(self._dense(one)))) for one in noise]

        return for_runs

    def _run(self, job: Job) -> Run:
        kspace, roi = self._kspace(job), self._roi[job.place]
        try:
            maps = self._maps(kspace, job.place)
        except Exception as error:
            return Run(None, failure=f"{type(error).__name__}: {error}")
        with np.errstate(all="ignore"):
            theta = np.asarray(self._as_theta(maps))
        for index, parameter in self.scans.scan.roles.reported:
            if parameter.name in maps and (bad := np.count_nonzero(~np.isfinite(theta[roi, index]))):
                kind = "NaN, infinite" + " or not above zero" * parameter.log
                return Run(None, failure=f"{parameter.name} is {kind} in {bad} voxel(s) of the ROI")
        none = np.zeros(())
        return Run(Reconstruction(np.where(np.isfinite(theta), theta, np.nan), np.array(True), *[none] * 3))  # type: ignore[arg-type]

    def _kspace(self, job: Job) -> Complex[np.ndarray, "Q C *layout"]:
        return self._dense(self.scans.noisy(self._slices[job.place], job, by_block=True)[1])

    def _dense(self, lines: Lines) -> Complex[np.ndarray, "Q C *layout"]:
        return np.array(lines.zero_filled(as_sampling(self.scans.given.mask).layout))

    def _maps(self, kspace: ArrayLike, place: int) -> Mapping[str, ArrayLike]:
        scan, coils = self.scans.given, np.array(self._slices[place].coils)
        return self._function(kspace, np.moveaxis(coils, 0, -3), copy.deepcopy(scan.mask), scan.sigma)

    def _as_theta(self, maps: Mapping[str, ArrayLike]) -> Float[Array | np.ndarray, "*shape P"]:
        roles, shape = self.scans.scan.roles, self._roi.shape[1:]
        wanted = [parameter.name for _, parameter in roles.reported]
        if not isinstance(maps, Mapping) or not set(wanted) & set(maps):
            got = (
                f"the maps {', '.join(map(str, maps))}" if isinstance(maps, Mapping) else type(maps).__name__
            )
            raise InputError(
                f"The estimator must return maps by name, such as {{{wanted[0]!r}: …}}, but returned {got}."
            )
        xp, columns = namespace(dict(maps)), []
        for name in ("M0", *(parameter.name for parameter in roles.parameters)):
            if name in maps and np.shape(maps[name]) not in (shape, ()):
                raise InputError(
                    f"The estimator's {name} is {shape_text(np.shape(maps[name]))}, but must be "
                    f"{shape_text(shape)}."
                )
        for name in maps:
            if str(name).upper() in map(str.upper, wanted):
                require_choice("map", name, wanted)
        for parameter in roles.parameters:
            values = xp.broadcast_to(xp.asarray(maps.get(parameter.name, np.nan)), shape)
            if xp is np and parameter.name in maps:
                if np.iscomplexobj(values) and np.any(np.abs(values.imag) > 1e-3 * np.abs(values.real)):
                    raise InputError(f"The estimator's {parameter.name} is complex. Return its real part.")
                parameter.refuse_seconds(values.real[self._roi.any(0)])
            columns.append(xp.log(values.real) if parameter.log else values.real * 1.0)
        m0 = xp.broadcast_to(xp.asarray(maps.get("M0", np.nan * 1j)), shape)
        return xp.stack([m0.real, m0.imag, *columns], -1)
