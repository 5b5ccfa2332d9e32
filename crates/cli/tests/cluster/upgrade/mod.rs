//! Upgrades from the released program, and clusters that mix it with this one. `.ci/run upgrade` builds the
//! released program and runs these tests.

mod bank;
mod going_back;
mod joining;
mod release;
mod rolling;
mod waiting;
