"""The proofs that a point is near the solution. docs/mathematics.md has the derivations.

`duality` bounds the gap, and `optimality` says when a point counts as solved. The rest serves dual
constraints that no scaling can meet, such as those of unpenalised columns: `dependence` drops the
ones that follow from others, `equalities` bounds the conditioning of those that remain, and
`projection` bounds the move onto them.
"""
