-- What the shop had before its first order.
CREATE TABLE IF NOT EXISTS items (id BIGINT PRIMARY KEY, units BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS customers (id BIGINT PRIMARY KEY, credit BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS courier (slots BIGINT NOT NULL);

-- An order has one row in each of these.
CREATE TABLE IF NOT EXISTS orders (
    tracking BIGINT PRIMARY KEY,
    reference TEXT NOT NULL UNIQUE,
    item BIGINT NOT NULL,
    quantity BIGINT NOT NULL
);
CREATE TABLE IF NOT EXISTS payments (tracking BIGINT PRIMARY KEY, customer BIGINT NOT NULL, cents BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS shipments (tracking BIGINT PRIMARY KEY, address TEXT NOT NULL);
