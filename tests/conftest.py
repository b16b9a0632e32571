import os
import signal

from hypothesis import HealthCheck, settings

# Ray gives its workers a low priority, at which they starve beside other tests.
os.environ.setdefault("RAY_worker_niceness", "0")
# A shell's background jobs ignore Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
