"""The count of kernels and waits, on a program whose counts are known."""

from experiments.hlo import count_work

TEXT = """
%small (p: f32[]) -> f32[] {
  ROOT %a = f32[] fusion(%p), kind=kLoop, calls=%inner
}

%large (p: f32[]) -> f32[] {
  %a = f32[] copy(%p)
  ROOT %b = (f32[], s8[4]{0}) custom-call(%a), custom_call_target="__cublas$gemm"
}

%turn (p: f32[]) -> f32[] {
  %a = f32[] get-tuple-element(%p), index=0
  ROOT %b = f32[] conditional(%i, %a, %a), branch_computations={%small, %large}
}

ENTRY %main (p: f32[]) -> f32[] {
  %a = f32[] while(%p), condition=%small, body=%large, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %b = f32[] while(%a), condition=%small, body=%turn
}
"""


def test_loops_of_known_length_count_each_trip_and_wait_for_nothing():
    assert count_work(TEXT) == (10, 3, 2)
