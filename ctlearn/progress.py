"""The progress bar of all long work. It shows on a terminal only, after two seconds, and leaves no line."""

from functools import partial

from tqdm.auto import tqdm

progress = partial(tqdm, delay=2, leave=False, disable=None)
