# What the commands with an out folder share under -m.
hydra:
  sweep: {dir: "${out}", subdir: ""}
  callbacks:
    storage: {_target_: ctlearn.cli.sweep.OptunaStorage}
    ranking: {_target_: ctlearn.cli.sweep.Ranking}
