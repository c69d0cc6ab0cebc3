"""``bistable-dl train``: evaluate a configuration, or a sweep of them."""

import argparse
import textwrap

from bistable_dl.presets import conf_folder

_EXAMPLES = """\
other keys:
  seed=0  out=runs  cache=FOLDER  workers=1  export=FILE  keep_weights=false  dry_run=false
  GROUP.KEY=VALUE sets any value that --cfg shows, and +trainer.KEY any of Lightning's Trainer.
  FILE.py:Name stands wherever a preset's name can; its arguments go in GROUP.options.

examples:
  bistable-dl train                                  a simulated study, rms_mlp
  bistable-dl train data=recordings data.path=/study 'data.classes={left:T1,right:T2}' \\
      data.tmin=0 data.tmax=3 model=eegnet_fast      your own recordings
  bistable-dl train -m model=eegnet_fast,my_net.py:MyNet   your own network beside ours
  bistable-dl train -m model=rms_mlp,lda seed=0,1,2 workers=4
  bistable-dl train -m model=rms_mlp,lda hydra/launcher=slurm_cpu
"""


def _parser() -> argparse.ArgumentParser:
    lines = ["groups (GROUP=NAME):"]
    for group in sorted(conf_folder().glob("[a-z]*/")):
        if names := sorted(file.stem for file in group.glob("[a-z]*.yaml")):
            text = f"  {group.name + '=':<13}{', '.join(names)}"
            lines.append(textwrap.fill(text, 96, subsequent_indent=" " * 15))
    parser = argparse.ArgumentParser(
        prog="bistable-dl train",
        description="Train and evaluate a decoder. Finished folds are never fitted again.",
        epilog="\n".join([*lines, "", _EXAMPLES]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    add("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    add("-n", "--dry-run", action="store_true", help="list the fits, done and to do, and stop")
    add("-c", "--cfg", nargs="?", const="job", metavar="job|hydra", help="print the configuration")
    add("--resolve", action="store_true", help=argparse.SUPPRESS)  # Hydra's flag; always so here
    add("-cd", "--config-dir", action="append", default=[], help="a folder of your own presets")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    if "=" in (arguments.cfg or ""):  # an override that followed a bare --cfg
        arguments.overrides.insert(0, arguments.cfg)

    import yaml
    from omegaconf import OmegaConf

    from bistable_dl._cache.hashing import digest
    from bistable_dl.cli.config.composition import composing, plan_sweep
    from bistable_dl.cli.train.agent import from_agent
    from bistable_dl.training.presets.keys import with_defaults

    overrides = from_agent(arguments.overrides) + ["dry_run=true"] * arguments.dry_run
    with composing(arguments.config_dir) as composer:
        sweep = plan_sweep(composer, overrides, arguments.multirun)
        configs, applied = zip(*composer.configs(sweep.jobs), strict=True)
        if arguments.cfg == "hydra":
            print(OmegaConf.to_yaml(composer.hydra_settings(sweep.jobs[0]).hydra), end="")
            return 0
        if arguments.cfg:
            print(yaml.safe_dump_all(map(with_defaults, configs), sort_keys=False), end="")
            return 0

        from bistable_dl.cli.train.job import Job
        from bistable_dl.cli.train.sweep import run_sweep

        labels = [sweep.label(job) for job in applied]
        group = None
        if len(configs) > 1:
            place = [labels, configs[0]["out"], configs[0]["data"]]
            group = f"{sweep.experiment or 'sweep'}-{digest(place)[:6]}"
        count = len({repr(x | {"protocol": x["protocol"] | {"fold": None}}) for x in configs})
        jobs = [
            Job(config, label, group, count, composer.pins)
            for config, label in zip(configs, labels, strict=True)
        ]
        return run_sweep(composer, sweep, jobs)
