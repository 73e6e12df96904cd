//! Two nodes in one program: one is handed a payment, the other mines it.
//!
//!     cargo run --example two_nodes

use animesh::{Amount, Config, Event, Network, Node, TxFields, dev_key};

type Failure = Box<dyn std::error::Error>;

async fn start() -> Result<Node, Failure> {
    let mut config = Config::new(Network::regtest());
    config.listen = Some(vec!["127.0.0.1:0".parse()?]);
    Ok(Node::start(config).await?)
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let (shop, miner) = (start().await?, start().await?);
    let (mut at_shop, mut at_miner) = (shop.events(), miner.events());
    shop.add_peer(miner.listen_addrs()[0].clone());

    let (payer, payee) = (dev_key(0), dev_key(1).address());
    let payment = payer.sign_tx(TxFields {
        chain_id: shop.network().chain_id,
        from: payer.address(),
        to: Some(payee),
        nonce: shop.next_nonce(payer.address())?,
        gas: TxFields::least_gas(0),
        fee: Amount(10_000),
        value: "1.5".parse()?,
        payload: Default::default(),
    });
    let hash = shop.submit_tx(payment).await?;

    while at_miner.recv().await? != Event::Tx(hash) {}
    let head = miner.mine(1).await?;
    while at_shop.recv().await? != Event::Head(head.into()) {}
    println!("block {} paid {payee}, who now holds {} ANM", head.height, shop.balance(payee)?);

    shop.shutdown().await?;
    miner.shutdown().await?;
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
