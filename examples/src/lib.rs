//! What the examples share. `docs/embedding.md` walks through them.

pub mod json_file;

use assent_participant::BoxError;
use tokio::net::TcpListener;

/// The program's `N` arguments, or an exit with its usage.
pub fn arguments<const N: usize>(usage: &str) -> [String; N] {
    let arguments = std::env::args_os().skip(1).map(|text| text.to_string_lossy().into_owned());
    arguments.collect::<Vec<_>>().try_into().unwrap_or_else(|_| {
        eprintln!("usage: {usage}");
        std::process::exit(2)
    })
}

/// Serves `app` on `address`, and prints the address once it does.
pub async fn serve(address: &str, app: axum::Router) -> Result<(), BoxError> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| format!("cannot listen on {address:?}: {error}"))?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
