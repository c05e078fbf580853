//! What the handles of meetings and joins have in common.

/// `Clone` and `Debug` for a handle, which ask nothing of its items and read nothing.
macro_rules! handle {
    ($name:ident $(<$($item:ident),+>)?) => {
        impl $(<$($item),+>)? Clone for $name $(<$($item),+>)? {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl $(<$($item),+>)? std::fmt::Debug for $name $(<$($item),+>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

pub(crate) use handle;
