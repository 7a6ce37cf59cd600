"""HDF5: tell Data Exchange, NXtomo and plain data sets apart, and find the pixel size."""

from pathlib import Path

import h5py

from learnfbp.scans.readers import exchange, nexus
from learnfbp.scans.readers.beamline import take_beamline
from learnfbp.scans.readers.contents import Contents, Request
from learnfbp.scans.readers.hdf5_arrays import named_arrays, open_file, survey
from learnfbp.scans.readers.named import find_name, gather, last_part, take_spacing
from learnfbp.system.checks import InputError

is_hdf5 = h5py.is_hdf5


def _refuse_dangling(path: Path, dangling: dict[str, str], wanted: list[str]) -> None:
    for link, target in dangling.items():
        if any(f"{name}/".startswith(f"{link}/") for name in wanted):
            raise InputError(f"{link} in {path} is a link to {target}, which is missing. Put it beside {path.name}.")


def read(path: Path, request: Request) -> Contents:
    """Read the scan of a standard layout, or the data set that is named."""
    with open_file(path) as file:
        shapes, dangling = survey(file)
        arrays, standard = named_arrays(path, file, shapes), [exchange.DATA, *nexus.standard_names(file)]
        present = arrays.distinct(name for name in standard if name in shapes)
        if request.dataset is not None:
            _refuse_dangling(path, dangling, [f"/{request.dataset.strip('/')}"])
        elif len(present) == 1:
            request = request._replace(dataset=present[0])
        elif not present:
            lost = [] if arrays.images() else sorted(dangling, key=lambda link: last_part(link) != "data")[:1]
            _refuse_dangling(path, dangling, standard + lost)
        name = find_name(arrays, request)
        if name == exchange.DATA:
            _refuse_dangling(path, dangling, list(exchange.FIELDS))
            contents = exchange.read(arrays)
        elif len(shapes[name]) == 3 and (name in standard or nexus.has_keys(arrays, name)):
            contents = nexus.read(arrays, name)
        else:
            contents = gather("HDF5", arrays, name)
        lost = [link for link in dangling if last_part(link) in ("theta", "rotation_angle", "angles")]
        if contents.angles is None and lost:
            contents.angle_problem = f"{lost[0]} in {path} is a link to {dangling[lost[0]]}, which is missing."
        take_spacing(contents, arrays, name)
        take_beamline(contents, arrays, name)
        return contents
