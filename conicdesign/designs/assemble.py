"""A design from its lists, with the other blocks rounded."""

import numpy as np

from conicdesign.certificates.factors import Factor
from conicdesign.covariance import Covariance
from conicdesign.designs.arm_parts import Nested
from conicdesign.designs.arms import dealt_parts, with_arms
from conicdesign.designs.design import Design
from conicdesign.designs.field import Field
from conicdesign.designs.gaussian import Gaussian, principal_axes
from conicdesign.designs.parts import Part
from conicdesign.designs.ranked import Ranked
from conicdesign.errors import (
    TooLargeError,
)
from conicdesign.problem.arms import Arms
from conicdesign.problem.block import Block
from conicdesign.problem.model import DENSE_ORDER
from conicdesign.problem.program import Program
from conicdesign.relaxation.relaxation import Relaxation


def assemble(relaxation: Relaxation, method: str, lists: dict[int, Part]) -> Design:
    """The design with these lists, that rounds the other blocks."""
    proof, arms = relaxation.certificate._proof, relaxation.problem._arms
    if arms:
        return _assemble_arms(relaxation, arms, method, lists)
    parts = [
        lists.get(b) or _rounded(proof.program, block, factor)
        for b, (block, factor) in enumerate(zip(proof.program.blocks, proof.factors, strict=True))
        if len(block.shocks) > 1
    ]
    moments = Covariance(proof.program.source, proof.program.means, parts)
    return Design(relaxation.problem, method, moments, relaxation.certificate)


def _rounded(program: Program, block: Block, factor: Factor) -> Part:
    shocks, q = block.shocks, program.shares(block)
    if isinstance(factor, np.ndarray):
        return Gaussian(shocks, *principal_axes(factor), q)
    strata = program.strata
    field = Field(shocks, factor, q) if strata is None else Ranked(shocks, factor, q, strata)
    field.prepare()
    return field


def _assemble_arms(
    relaxation: Relaxation, arms: Arms, method: str, lists: dict[int, Part]
) -> Design:
    proof, program = relaxation.certificate._proof, relaxation._program
    parts, size, alone = [], len(program.labels), np.bincount(program.labels)[program.labels] == 1
    if program.sparse or arms.treated * np.bincount(program.labels).max() > 2 * DENSE_ORDER:
        raise TooLargeError(
            f"With arms, a block takes up to {min(DENSE_ORDER, 2 * DENSE_ORDER // arms.treated):,} "
            "units. Split the problem with blocks= (--blocks)."
        )
    for b, (block, factor) in enumerate(zip(program.blocks, proof.factors, strict=True)):
        if len(block.shocks) > 1:
            axes, scales = principal_axes(np.asarray(factor))
            parts.append(
                lists.get(b) or Nested(arms.stacked(block.shocks, size), axes, scales, arms.shares)
            )
    parts += dealt_parts(relaxation.problem, program.source, np.where(alone, np.arange(size), -1))
    return with_arms(relaxation.problem, method, program.source, parts, relaxation.certificate)
