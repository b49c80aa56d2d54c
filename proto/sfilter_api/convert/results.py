"""What is read from a posterior."""

import numpy as np

from sfilter_api.convert import enums
from sfilter_api.convert.counts import stop_reason_from_number, stop_reason_to_number
from sfilter_api.regions import Region, RegionPiece
from sfilter_api.v1 import values_pb2 as pb
from sfilter_api.v1.spec_pb2 import NodeKind
from sfilter_api.values import (
    Estimate,
    EstimateWarning,
    Floats,
    Mode,
    TracePoint,
    TreeNode,
    WarningCode,
)

_WARNING_NUMBERS = {code: pb.WarningCode.Value(f"WARNING_CODE_{code}") for code in WarningCode}
_WARNING_CODES = {number: code for code, number in _WARNING_NUMBERS.items()}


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
        modes=map(_mode_to_message, estimate.modes),
        models=_named(estimate.models),
        warnings=[
            pb.EstimateWarning(code=_WARNING_NUMBERS[warning.code], message=warning.message)
            for warning in estimate.warnings
        ],
        stop_reason=stop_reason_to_number(estimate.stop_reason),
    )


def estimate_from_message(message: pb.Estimate) -> Estimate:
    return Estimate(
        observations=message.observations,
        shots=message.shots,
        evolution_time=message.evolution_time,
        log_evidence=message.log_evidence,
        effective_sample_size=message.effective_sample_size,
        modes=tuple(map(_mode_from_message, message.modes)),
        models={model.name: model.value for model in message.models},
        warnings=tuple(
            EstimateWarning(_WARNING_CODES[warning.code], warning.message)
            for warning in message.warnings
            if warning.code in _WARNING_CODES  # A newer server may know more.
        ),
        stop_reason=stop_reason_from_number(message.stop_reason),
    )


def _mode_to_message(mode: Mode) -> pb.Mode:
    return pb.Mode(
        weight=mode.weight,
        parameters=[
            pb.ParameterEstimate(name=name, mean=mean, std=mode.std[name])
            for name, mean in mode.mean.items()
        ],
        covariance=matrix_to_message(mode.covariance),
        model=mode.model,
    )


def _mode_from_message(message: pb.Mode) -> Mode:
    return Mode(
        weight=message.weight,
        mean={parameter.name: parameter.mean for parameter in message.parameters},
        std={parameter.name: parameter.std for parameter in message.parameters},
        covariance=matrix_from_message(message.covariance),
        model=message.model,
    )


def region_to_message(region: Region) -> pb.Region:
    return pb.Region(
        level=region.level,
        method=enums.to_number("method", pb.RegionMethod.DESCRIPTOR, region.method),
        model=region.model,
        parameters=region.parameters,
        periods=region.periods,
        pieces=[
            pb.RegionPiece(
                center=piece.center.tolist(),
                axes=matrix_to_message(piece.axes),
                vertices=matrix_to_message(piece.vertices),
                facets=matrix_to_message(piece.facets),
            )
            for piece in region.pieces
        ],
    )


def region_from_message(message: pb.Region) -> Region:
    return Region(
        level=message.level,
        method=enums.to_word("method", pb.RegionMethod.DESCRIPTOR, message.method),
        model=message.model,
        parameters=tuple(message.parameters),
        periods=tuple(message.periods),
        pieces=tuple(
            RegionPiece(
                center=np.array(piece.center, dtype=float),
                axes=matrix_from_message(piece.axes),
                vertices=matrix_from_message(piece.vertices),
                facets=matrix_from_message(piece.facets),
            )
            for piece in message.pieces
        ),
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
