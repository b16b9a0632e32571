"""`python -m cfisac_ray` is the `cfisac` command."""

from cfisac_ray.cli import main

if __name__ == "__main__":
    main(prog_name="cfisac")
