"""ctlearn-simulate: a volume to a scan file."""

from pathlib import Path

from ctlearn.cli.common import Config, run
from ctlearn.cli.data import acquisition_from
from ctlearn.errors import InputError, flag


def main() -> None:
    run("simulate", simulate, paths=("input", "output"))


def simulate(config: Config) -> None:
    from ctlearn.io import read_volume, write_scan
    from ctlearn.io.scans import check_scan_output
    from ctlearn.physics import Volume
    from ctlearn.physics.spectral import catphan

    output = check_scan_output(config["output"], config["overwrite"])
    table = (config["acquisition"].get("spectral") or {}).get("table")
    for source in (config["input"], table):
        if isinstance(source, str) and output.exists() and Path(source).exists() and output.samefile(source):
            raise InputError(f"{output} is an input, which the scan would replace. Choose another output.")
    acquisition = acquisition_from(config["acquisition"])
    volume: Volume
    if config["input"] == "catphan" and not Path("catphan").exists():
        volume = catphan()
    else:
        volume = read_volume(config["input"], series=config["series"], spacing=config["spacing"])
    scan = acquisition.simulate(volume, config["seed"])
    length = len(volume.hu) * volume.spacing[0]
    if scan.grid.ndim == 3 and scan.grid.size[0] + scan.grid.spacing[0] < length:
        print(f"The grid holds the middle {scan.grid.size[0]:.0f} mm of the volume's {length:.0f} mm.")
    write_scan(scan, output, overwrite=config["overwrite"], identity=flag("identity", config["identity"]))
    print(f"Wrote {output}: {scan}")
