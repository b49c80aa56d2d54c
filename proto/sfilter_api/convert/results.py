"""What is read from a posterior."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sfilter_api.convert import enums
from sfilter_api.convert.counts import (
    stop_reason_from_number,
    stop_reason_to_number,
    warnings_from_messages,
    warnings_to_messages,
)
from sfilter_api.regions import Fold, Region, RegionPiece
from sfilter_api.v1 import service_pb2
from sfilter_api.v1 import values_pb2 as pb
from sfilter_api.v1.spec_pb2 import NodeKind
from sfilter_api.values import (
    Answer,
    Departure,
    Estimate,
    Floats,
    Mode,
    Peak,
    TracePoint,
    TrackPoint,
    TreeNode,
)

_REGION_PART_BYTES = 2**19


def matrix_to_message(matrix: Floats) -> pb.Matrix:
    return pb.Matrix(columns=matrix.shape[1], values=matrix.ravel().tolist())


def matrix_from_message(message: pb.Matrix) -> Floats:
    rows = len(message.values) // message.columns if message.columns else 0
    return np.array(message.values, dtype=float).reshape(rows, message.columns)


def _named(table: dict[str, float]) -> list[pb.NamedValue]:
    return [pb.NamedValue(name=name, value=value) for name, value in table.items()]


def estimate_to_message(estimate: Estimate) -> pb.Estimate:
    return pb.Estimate(
        observations=estimate.observations,
        shots=estimate.shots,
        evolution_time=estimate.evolution_time,
        log_evidence=estimate.log_evidence,
        effective_sample_size=estimate.effective_sample_size,
        modes=[pb.Mode(**_peak_to_fields(mode), answer=mode.answer) for mode in estimate.modes],
        models=_named(estimate.models),
        warnings=warnings_to_messages(estimate.warnings),
        stop_reason=stop_reason_to_number(estimate.stop_reason),
        answers=[
            pb.Answer(**_peak_to_fields(answer), multiplicity=answer.multiplicity)
            for answer in estimate.answers
        ],
        reduced_chi2=estimate.reduced_chi2,
        log_evidence_error=estimate.log_evidence_error,
        junk_rows=estimate.junk_rows,
        jumps=estimate.jumps,
        departures=map(_departure_to_message, estimate.departures),
        trusted=estimate.trusted,
    )


def estimate_from_message(message: pb.Estimate) -> Estimate:
    modes = [Mode(**_peak_from_message(mode), answer=mode.answer) for mode in message.modes]
    answers = [
        Answer(**_peak_from_message(answer), multiplicity=answer.multiplicity)
        for answer in message.answers
    ]
    if not answers:  # An older server knows no symmetry, so each mode stands alone.
        answers = [Answer(**_peak_from_message(mode)) for mode in message.modes]
        modes = [replace(mode, answer=number) for number, mode in enumerate(modes)]
    has = message.HasField
    return Estimate(
        observations=message.observations,
        shots=message.shots,
        evolution_time=message.evolution_time,
        log_evidence=message.log_evidence,
        effective_sample_size=message.effective_sample_size,
        modes=tuple(modes),
        models={model.name: model.value for model in message.models},
        warnings=warnings_from_messages(message.warnings),
        stop_reason=stop_reason_from_number(message.stop_reason),
        answers=tuple(answers),
        reduced_chi2=message.reduced_chi2 if has("reduced_chi2") else None,
        log_evidence_error=message.log_evidence_error if has("log_evidence_error") else None,
        junk_rows=tuple(message.junk_rows),
        jumps=message.jumps,
        departures=tuple(map(_departure_from_message, message.departures)),
        trusted=message.trusted,
    )


def _departure_to_message(departure: Departure) -> pb.Departure:
    return pb.Departure(
        name=departure.name,
        probability=departure.probability,
        parameters=_parameters_to_messages(departure),
        description=departure.description,
    )


def _departure_from_message(message: pb.Departure) -> Departure:
    moments = _parameters_from_messages(message.parameters)
    return Departure(message.name, message.probability, **moments, description=message.description)


def _parameters_to_messages(found: Peak | TrackPoint | Departure) -> list[pb.ParameterEstimate]:
    return [
        pb.ParameterEstimate(name=name, mean=mean, std=found.std[name])
        for name, mean in found.mean.items()
    ]


def _parameters_from_messages(parameters: Sequence[pb.ParameterEstimate]) -> dict[str, Any]:
    return {
        "mean": {parameter.name: parameter.mean for parameter in parameters},
        "std": {parameter.name: parameter.std for parameter in parameters},
    }


def _peak_to_fields(peak: Peak) -> dict[str, Any]:
    return {
        "weight": peak.weight,
        "parameters": _parameters_to_messages(peak),
        "covariance": matrix_to_message(peak.covariance),
        "model": peak.model,
    }


def _peak_from_message(message: pb.Mode | pb.Answer) -> dict[str, Any]:
    return {
        "weight": message.weight,
        **_parameters_from_messages(message.parameters),
        "covariance": matrix_from_message(message.covariance),
        "model": message.model,
    }


def region_to_message(region: Region) -> pb.Region:
    return pb.Region(
        level=region.level,
        method=enums.to_number("method", pb.RegionMethod.DESCRIPTOR, region.method),
        model=region.model,
        parameters=region.parameters,
        periods=region.periods,
        pieces=map(_piece_to_message, region.pieces),
        folds=[
            pb.Fold(wall=fold.wall.tolist(), image=matrix_to_message(fold.image))
            for fold in region.folds
        ],
    )


def region_from_message(message: pb.Region) -> Region:
    return Region(
        level=message.level,
        method=enums.to_word("method", pb.RegionMethod.DESCRIPTOR, message.method),
        model=message.model,
        parameters=tuple(message.parameters),
        periods=tuple(message.periods),
        pieces=tuple(map(_piece_from_message, message.pieces)),
        folds=tuple(
            Fold(np.array(fold.wall, dtype=float), matrix_from_message(fold.image))
            for fold in message.folds
        ),
    )


def region_to_parts(region: Region) -> Iterator[service_pb2.StreamRegionResponse]:
    part = service_pb2.StreamRegionResponse(region=region_to_message(replace(region, pieces=())))
    size = 0
    for piece in region.pieces:
        if size >= _REGION_PART_BYTES:
            yield part
            part, size = service_pb2.StreamRegionResponse(), 0
        part.pieces.append(_piece_to_message(piece))
        size += piece_bytes(piece)
    yield part


def region_from_parts(parts: Iterable[service_pb2.StreamRegionResponse]) -> Region:
    outline, pieces = pb.Region(), list[RegionPiece]()
    for part in parts:
        outline.MergeFrom(part.region)
        pieces.extend(map(_piece_from_message, part.pieces))
    return replace(region_from_message(outline), pieces=tuple(pieces))


def piece_bytes(piece: RegionPiece) -> int:
    """About how long its message is."""
    return piece.center.nbytes + piece.axes.nbytes + piece.vertices.nbytes + piece.facets.nbytes


def _piece_to_message(piece: RegionPiece) -> pb.RegionPiece:
    return pb.RegionPiece(
        center=piece.center.tolist(),
        axes=matrix_to_message(piece.axes),
        vertices=matrix_to_message(piece.vertices),
        facets=matrix_to_message(piece.facets),
    )


def _piece_from_message(message: pb.RegionPiece) -> RegionPiece:
    return RegionPiece(
        center=np.array(message.center, dtype=float),
        axes=matrix_from_message(message.axes),
        vertices=matrix_from_message(message.vertices),
        facets=matrix_from_message(message.facets),
    )


def tree_to_message(node: TreeNode) -> pb.TreeNode:
    return pb.TreeNode(
        kind=enums.to_number("kind", NodeKind.DESCRIPTOR, node.kind),
        weight=node.weight,
        children=map(tree_to_message, node.children),
        model=node.model,
        particles=node.particles,
        effective_sample_size=node.effective_sample_size,
    )


def tree_from_message(message: pb.TreeNode) -> TreeNode:
    return TreeNode(
        kind=enums.to_word("kind", NodeKind.DESCRIPTOR, message.kind),
        weight=message.weight,
        children=tuple(map(tree_from_message, message.children)),
        model=message.model,
        particles=message.particles,
        effective_sample_size=message.effective_sample_size,
    )


def trace_point_to_message(point: TracePoint) -> pb.TracePoint:
    return pb.TracePoint(
        observations=point.observations, evolution_time=point.evolution_time, std=_named(point.std)
    )


def trace_point_from_message(message: pb.TracePoint) -> TracePoint:
    std = {parameter.name: parameter.value for parameter in message.std}
    return TracePoint(message.observations, message.evolution_time, std)


def track_point_to_message(point: TrackPoint) -> pb.TrackPoint:
    parameters = _parameters_to_messages(point)
    return pb.TrackPoint(clock=point.clock, parameters=parameters, jumps=point.jumps)


def track_point_from_message(message: pb.TrackPoint) -> TrackPoint:
    parameters = _parameters_from_messages(message.parameters)
    return TrackPoint(message.clock, **parameters, jumps=message.jumps)
