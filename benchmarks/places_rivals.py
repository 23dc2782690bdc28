"""Other ways to recognise a place, for `places.py`. Each has the interface of `PlaceIndex`."""

import cv2
import faiss
import numpy as np
import onnx

from simsync_ros.arrays import Array
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.vision.features.descriptors import unit_vectors
from simsync_ros.vision.networks import import_onnxruntime
from simsync_ros.vision.records import Features, Keyframe

_CLUSTERS = 32


class Hashing:
    """The method of release 1.0: 128 random hyperplanes, and a hash table for each 16 bits."""

    def __init__(self) -> None:
        self._tables, self._owners = faiss.IndexBinaryMultiHash(128, 8, 16), np.zeros(0, int)
        self._centre = self._normals = None

    def signature(self, features: Features) -> Array:
        vectors = unit_vectors(features)[:500]
        if self._centre is None:
            noise = np.random.default_rng(0).normal(size=(max(128, vectors.shape[1]),) * 2)
            self._normals = np.linalg.qr(noise)[0][: vectors.shape[1], :128].astype(np.float32)
            self._centre = vectors.mean(axis=0)
        return np.packbits((vectors - self._centre) @ self._normals > 0, axis=1)

    def add(self, keyframe: int, codes: Array) -> None:
        self._tables.add(codes)
        self._owners = np.append(self._owners, len(codes))

    def candidates(self, codes: Array) -> list[int]:
        limits, distances, entries = self._tables.range_search(codes, 30)
        rows = np.repeat(np.arange(len(codes)), np.diff(limits.astype(int)))
        owners = np.searchsorted(np.cumsum(self._owners), entries, "right")
        likeness = np.zeros((len(codes), len(self._owners)), np.float32)
        np.maximum.at(likeness, (rows, owners), np.float32(2 - distances / 15).clip(max=1))
        votes = likeness.sum(axis=1).clip(1) ** -0.5 @ likeness
        return np.argsort(-votes)[: np.count_nonzero(votes >= 2)].tolist()


class Encoder:
    """The last tokens of Depth Anything's encoder, a DINOv2. The class token comes first."""

    def __init__(self, path: str) -> None:
        model = onnx.load(path)
        norms = [node for node in model.graph.node if node.op_type == "LayerNormalization"]
        del model.graph.output[:]
        model.graph.output.add().name = norms[-1].output[0]
        runtime = import_onnxruntime()
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = runtime.InferenceSession(model.SerializeToString(), options)

    def tokens(self, keyframe: Keyframe) -> Array:
        image = decode_image(keyframe, cv2.IMREAD_COLOR)[..., ::-1]
        small = cv2.resize(image, (336, 252), interpolation=cv2.INTER_AREA) / 255
        small = (small - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
        feed = {self._session.get_inputs()[0].name: np.float32(small.transpose(2, 0, 1)[None])}
        return self._session.run(None, feed)[0][0].astype(np.float16)


class ClassToken:
    """One vector for each image, compared with all the others."""

    def __init__(self, mapped: list[Array]) -> None:
        self._vectors: list[Array] = []
        self._centre = np.mean([tokens[0] for tokens in mapped], axis=0, dtype=np.float32)

    def signature(self, tokens: Array) -> Array:
        return _unit(tokens[0] - self._centre)

    def add(self, keyframe: int, vector: Array) -> None:
        self._vectors.append(vector)

    def candidates(self, vector: Array) -> list[int]:
        return np.argsort([-(other @ vector) for other in self._vectors]).tolist()


class Vlad(ClassToken):
    """AnyLoc's pooling of the patch tokens. Its clusters are fitted to the map, in its favour."""

    def __init__(self, mapped: list[Array]) -> None:
        super().__init__(mapped)
        patches = _unit(np.vstack([tokens[1::16] for tokens in mapped], dtype=np.float32))
        self._clusters = faiss.Kmeans(
            patches.shape[1], _CLUSTERS, niter=10, min_points_per_centroid=1
        )
        self._clusters.train(patches)

    def signature(self, tokens: Array) -> Array:
        patches, centres = _unit(tokens[1:].astype(np.float32)), self._clusters.centroids
        nearest = (patches @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        members = np.eye(_CLUSTERS, dtype=np.float32)[nearest].T
        return _unit(_unit(members @ (patches - centres[nearest])).ravel())


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-9)
