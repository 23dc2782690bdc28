"""A vocabulary for ORB-SLAM3, in DBoW2's text format and of the official one's shape.

    python benchmarks/orbslam_vocabulary.py DATA WORDS.txt

It is a tree of k-majority clusters of the ORB descriptors of the images under DATA, with each word
weighted by its inverse document frequency (Galvez-Lopez and Tardos, T-RO 2012).
"""

import argparse
from pathlib import Path

import cv2
import numpy as np

_CHILDREN, _DEPTH = 10, 6
_LEAST_DEPTH = 3  # ORB-SLAM3 matches within the nodes four levels above the deepest words
_LEAST_TO_SPLIT = 8
_IMAGES, _FEATURES, _SAMPLE, _ROUNDS, _CHUNK = 700, 1000, 20_000, 4, 50_000


def _closest(descriptors: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """By Hamming distance, which is least where the product of the bits as signs is greatest."""
    signs = 2 * np.unpackbits(centres, axis=1).T.astype(np.float32) - 1
    chunks = np.split(descriptors, range(_CHUNK, len(descriptors), _CHUNK))
    return np.concatenate([(np.unpackbits(c, axis=1) @ signs).argmax(axis=1) for c in chunks])


def _centres(descriptors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    sample = descriptors[random.permutation(len(descriptors))[:_SAMPLE]]
    centres, bits = sample[:_CHILDREN], np.unpackbits(sample, axis=1)
    for _ in range(_ROUNDS if len(sample) > _CHILDREN else 0):
        labels = _closest(sample, centres)
        members = (np.unique(labels)[:, None] == labels).astype(np.float32)
        centres = np.packbits(2 * members @ bits > members.sum(axis=1, keepdims=True), axis=1)
    return centres


def train(data: Path, words: Path) -> None:
    """Write the vocabulary."""
    paths = sorted(p for p in data.rglob("*.[jp][pn]g") if p.parent.name != "depth")
    detector, found = cv2.ORB_create(_FEATURES), []
    for path in paths[:: max(1, len(paths) // _IMAGES)]:
        of_image = detector.detectAndCompute(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), None)[1]
        found += [] if of_image is None else [of_image]
    if not found:
        raise SystemExit(f"there are no images under {data} to train a vocabulary on")
    descriptors, random = np.concatenate(found), np.random.default_rng(0)
    images = np.repeat(np.arange(len(found)), list(map(len, found)))
    lines = [f"{_CHILDREN} {_DEPTH} 0 0"]  # L1 scores and TF-IDF; a node's id is its line's number

    def branch(parent: int, depth: int, rows: np.ndarray) -> None:
        centres = _centres(descriptors[rows], random)
        labels = _closest(descriptors[rows], centres)
        for label in np.unique(labels):
            own = rows[labels == label]
            is_word = depth == _DEPTH or (depth >= _LEAST_DEPTH and len(own) < _LEAST_TO_SPLIT)
            weight = np.log(len(found) / len(set(images[own].tolist()))) if is_word else 0.0
            centre = " ".join(map(str, centres[label].tolist()))
            lines.append(f"{parent} {is_word:d} {centre} {weight:.4f}")
            if not is_word:
                branch(len(lines) - 1, depth + 1, own)

    branch(0, 1, np.arange(len(descriptors)))
    words.write_text("\n".join(lines))  # DBoW2 would read a last newline as one more node


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("words", type=Path)
    train(**vars(parser.parse_args()))
