"""`simsync fetch-model`: download Depth Anything V2 Small and check its hash."""

import argparse
import hashlib
import http.client
import os
import re
import shlex
import sys
import urllib.request
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tqdm import tqdm

from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.decoding import MEGABYTE

# Depth Anything V2 Small (Yang et al., Apache-2.0) as exported by onnx-community. The address
# names a commit, so that a new upload cannot fall out of step with the hash.
MODEL_URL = (
    "https://huggingface.co/onnx-community/depth-anything-v2-small/resolve/"
    "4472b7362082ad9968fee890ca0f1e5aca36b93d/onnx/model.onnx"
)
MODEL_SHA256 = "afb6a5c28f3b6bf1618c6e43f02073ef9dfdc70e937502d51603e57b0a1df10c"
MODEL_NAME = "depth_anything_v2_small.onnx"
MAX_MODEL_BYTES = 2000 * MEGABYTE

_TIMEOUT_SECONDS = 30.0
_CHUNK_BYTES = 1 << 18


class _DownloadError(Exception):
    """The server, not this machine's disk, is at fault."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help=f"an .onnx file or a folder (default: ~/.cache/simsync/{MODEL_NAME})",
    )
    parser.add_argument("--url", default=MODEL_URL, help="a mirror to download from")
    parser.add_argument("--sha256", default=MODEL_SHA256, help="the hash of another model")


def main(arguments: argparse.Namespace) -> int:
    target, url, expected = _target(arguments.out), arguments.url, arguments.sha256.lower()
    if not re.fullmatch("[0-9a-f]{64}", expected):
        raise InputError(f"--sha256 takes 64 hexadecimal digits, got {arguments.sha256!r}")
    if not url.lower().startswith(("https://", "http://")):
        raise InputError(f"--url must start with https:// or http://, got {url!r}")
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            _download(url, target, expected)
        except _DownloadError as error:
            raise InputError(
                f"cannot download the model ({error}). To do it by hand, save {url} as {target} "
                "and run this command again, which checks it"
            ) from error
    elif (found := _sha256(target)) != expected:
        raise InputError(
            f"{target} exists, but its SHA-256 is {found}, not {expected}; remove it or give "
            "another --out"
        )
    print(f"The hash is right. Use it with: --depth {shlex.quote(str(target))}", file=sys.stderr)
    print(target)
    return 0


def default_model() -> Path:
    """Where the model goes unless told otherwise, and where `run` looks for it."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(cache, "simsync", MODEL_NAME).absolute()


def _target(out: Path | None) -> Path:
    if out is None:
        return default_model()
    is_file = out.suffix.lower() == ".onnx" and not out.is_dir()
    return (out if is_file else out / MODEL_NAME).absolute()


def _sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        for chunk in iter(partial(file.read, _CHUNK_BYTES), b""):
            digest.update(chunk)
    return digest.hexdigest()


def _download(url: str, target: Path, expected: str) -> None:
    with replacing(target) as temporary:
        with open(temporary, "wb") as file:
            file.writelines(_chunks(url))
        if (found := _sha256(temporary)) != expected:
            raise _DownloadError(f"what came has the SHA-256 {found}, not {expected}")


def _chunks(url: str) -> Iterator[bytes]:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            announced, received = response.length or 0, 0
            with tqdm(total=announced, unit="B", unit_scale=True, disable=None) as progress:
                while chunk := response.read(_CHUNK_BYTES):
                    received += len(chunk)
                    if max(announced, received) > MAX_MODEL_BYTES:
                        limit = MAX_MODEL_BYTES / MEGABYTE
                        raise _DownloadError(f"it is past the limit of {limit:g} MB")
                    progress.update(len(chunk))
                    yield chunk
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise _DownloadError(
            error if hasattr(error, "code") else getattr(error, "reason", error)
        ) from error
    if received < announced:
        raise _DownloadError(f"the connection closed after {received} of {announced} bytes")
