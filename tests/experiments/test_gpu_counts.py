import pytest

from experiments.gpu_counts import Loop, loops_of, main

PROGRAM = """
%in_place (a: f32[8,100], b: f32[8,1]) -> f32[8,100] {
  %a = f32[8,100]{1,0} parameter(0)
  %b = f32[8,1]{1,0} parameter(1)
  ROOT %new = f32[8,100]{1,0} dynamic-update-slice(%a, %b, %i, %j)
}
%rare (a: f64[5]) -> f64[5] {
  ROOT %copy = f64[5]{0} copy(%a)
}
%nothing (a: f32[]) -> pred[] {
  ROOT %a = pred[] parameter(0)
}
%step (a: f32[8,100]) -> f32[8,100] {
  %update = f32[8,100]{1,0} fusion(%a, %b), kind=kLoop, calls=%in_place
  %product = (f32[8,2]{1,0}, s8[4096]{0}) custom-call(%a, %b), custom_call_target="gemm"
  %either = f64[5]{0} conditional(%i, %a, %a), branch_computations={%nothing, %rare}
  ROOT %inner = f32[] while(%a), condition=%nothing, body=%rare, config={"known_trip_count":{}}
}
ENTRY %main (a: f32[8,100]) -> f32[8,100] {
  ROOT %outer = f32[8,100]{1,0} while(%a), condition=%nothing, body=%step
}
"""


def test_a_trip_counts_its_own_kernels_and_only_what_they_write():
    assert loops_of(PROGRAM) == [Loop(0, "while", 3, 32 + 64 + 40), Loop(1, "counted", 1, 40)]


def test_without_the_plugin_it_says_what_to_install(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([str(tmp_path)])
    assert (
        f"pip install --no-deps --target {tmp_path.resolve()} jax-cuda12" in capsys.readouterr().err
    )
