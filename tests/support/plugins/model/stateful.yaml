_target_: fixtures.stateful
