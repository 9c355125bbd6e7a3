mod distances;
pub use self::distances::Distances;
