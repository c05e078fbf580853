//! Sells two seats, and prints how many are left.

mod office;
#[cfg(test)]
mod tests;

use office::{BoxOffice, Order};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let reference = std::env::args().nth(1).ok_or("give the order's reference as an argument")?;
    let office = BoxOffice::open("sqlite:box-office.db?mode=rwc", 5).await?;
    match office.place(Order { reference, seats: 2, card: "good".into() }).await {
        Ok(()) => println!("booked"),
        Err(exception) => println!("not booked: {exception}"),
    }
    println!("seats left: {}", office.seats_left().await?);
    office.close().await
}
