"""ctlearn-check: whether this installation computes the right thing on a device, and how fast."""

from ctlearn.cli.common import Config, run


def main() -> None:
    run("check", check)


def check(config: Config) -> None:
    import torch

    from ctlearn.errors import InputError
    from ctlearn.evaluation.self_check import HEADING, describe, self_check
    from ctlearn.inference.processes import choose_device

    name = str(config["device"])
    device = choose_device("mps" if name == "auto" and torch.backends.mps.is_available() else name)
    print(*describe(device), sep="\n")
    times = "".join(f"{f'{place} ms':>10}" for place in dict.fromkeys([device.type, "cpu"]))
    print(f"\n{HEADING}{times}")
    failed = []
    for row in self_check(device):
        print(row, flush=True)  # so that a crash of the driver leaves the rows before it
        if row.fault is not None:
            failed.append(row.name)
    if failed:
        raise InputError(f"These failed on {device}: {', '.join(failed)}. Please report all of this output.")
    print("\nAll passed.")


if __name__ == "__main__":
    main()
