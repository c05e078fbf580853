//! One try at writing several groups in one database transaction.
//!
//! The statements run first, and the groups' decisions begin only just before `COMMIT`. So a group can still
//! time out while it waits for a lock or for its turn.

use std::collections::BTreeSet;

use futures::channel::oneshot;
use stm_atm::Exception;
use stm_atm::resources::{Decided, Decision, Refusal};

use crate::Error;
use crate::members::{FIRST, Members, Outcome};
use crate::query::Query;
use crate::session::is_contention;

/// A statement, and the position of its database.
pub(crate) struct Record {
    pub(crate) member: usize,
    pub(crate) query: Query,
}

pub(crate) type Verdict = Result<Decided, Refusal>;

/// A group that waits for its verdict.
pub(crate) struct Group {
    pub(crate) records: Vec<Record>,
    pub(crate) decision: Decision,
    pub(crate) reply: oneshot::Sender<Verdict>,
    /// Whether a connection has been lost under it while it was alone in its batch.
    pub(crate) was_cut_off: bool,
}

impl Group {
    pub(crate) fn answer(self, verdict: Verdict) {
        // Nobody listens if the group's executor has shut down.
        drop(self.reply.send(verdict));
    }

    /// Every group needs the first database, which has the table.
    pub(crate) fn needs(&self, member: usize) -> bool {
        member == FIRST || self.records.iter().any(|record| record.member == member)
    }
}

/// Why nothing of a batch was written.
pub(crate) enum Setback {
    /// Another client has the whole database locked.
    Locked,
    /// A statement failed, and without a savepoint its group cannot be taken out.
    NeedsSavepoints,
    /// A group was undone after its statements had run, or the name was lost.
    OutOfDate,
    /// The transaction failed, and any of its groups may be the cause.
    Failed(sqlx::Error),
}

impl From<sqlx::Error> for Setback {
    fn from(error: sqlx::Error) -> Self {
        Self::Failed(error)
    }
}

pub(crate) struct Batch {
    pub(crate) groups: Vec<Group>,
    /// Savepoints cost two more requests for each group, so they are used only once a statement has failed.
    pub(crate) has_savepoints: bool,
}

impl Batch {
    /// The positions of the databases that it needs, with the first one first.
    pub(crate) fn members(&self) -> Vec<usize> {
        let records = self.groups.iter().flat_map(|group| &group.records);
        let mut members = BTreeSet::from([FIRST]);
        members.extend(records.map(|record| record.member));
        members.into_iter().collect()
    }

    /// Gives a verdict for each group. A statement's failure is among those only if the groups before it have
    /// committed, since it may have clashed with one of their rows.
    pub(crate) async fn write(&self, members: &mut Members) -> Result<Vec<Verdict>, Setback> {
        let used = self.members();
        let joined = &used[1..];
        let result = match self.run_and_decide(members, &used).await {
            Ok(verdicts) if verdicts.iter().any(Result::is_ok) => {
                match members.commit(joined).await {
                    Outcome::Committed => return Ok(verdicts),
                    Outcome::InDoubt => {
                        let in_doubt = |one: Verdict| one.and(Err(Exception::InDoubt.into()));
                        return Ok(verdicts.into_iter().map(in_doubt).collect());
                    }
                    Outcome::Refused(error) => Err(error.into()),
                }
            }
            nothing_to_commit => nothing_to_commit,
        };
        members.roll_back(joined).await;
        result
    }

    async fn run_and_decide(
        &self,
        members: &mut Members,
        used: &[usize],
    ) -> Result<Vec<Verdict>, Setback> {
        for &member in used {
            match members.session(member).begin().await {
                Err(error) if is_contention(&error) => return Err(Setback::Locked),
                begun => begun?,
            }
            // Many groups may want the row that stopped the last try, and each would wait for it in turn.
            if self.has_savepoints {
                members.session(member).stop_waiting().await?;
            }
        }
        let mut results = Vec::with_capacity(self.groups.len());
        for group in &self.groups {
            results.push(self.run_group(members, group).await?);
        }
        if results.iter().any(Result::is_ok) {
            match members.prepare(&used[1..]).await {
                Ok(()) => {}
                Err(Error::Sql(error)) => return Err(error.into()),
                Err(_) => return Err(Setback::OutOfDate),
            }
        }
        // All decisions begin even if one cannot, or else timeouts could spoil one try after another.
        let mut is_out_of_date = false;
        let decide = |(result, group): (Result<(), Refusal>, &Group)| {
            result.and_then(|()| group.decision.begin().inspect_err(|_| is_out_of_date = true))
        };
        let verdicts = results.into_iter().zip(&self.groups).map(decide).collect();
        if is_out_of_date { Err(Setback::OutOfDate) } else { Ok(verdicts) }
    }

    /// The inner error refuses this group, which has then left nothing in the transaction.
    async fn run_group(
        &self,
        members: &mut Members,
        group: &Group,
    ) -> Result<Result<(), Refusal>, Setback> {
        if group.decision.is_withdrawn() {
            return Ok(Err(Exception::Cancelled.into()));
        } else if !self.has_savepoints {
            return match run_statements(members, group).await {
                Ok(()) => Ok(Ok(())),
                Err(error) if self.groups.len() == 1 => Err(error.into()),
                Err(_) => Err(Setback::NeedsSavepoints),
            };
        }
        let used: BTreeSet<usize> = group.records.iter().map(|record| record.member).collect();
        run_on_each(members, &used, "SAVEPOINT stm_sql").await?;
        let Err(error) = run_statements(members, group).await else {
            run_on_each(members, &used, "RELEASE stm_sql").await?;
            return Ok(Ok(()));
        };
        match run_on_each(members, &used, "ROLLBACK TO stm_sql; RELEASE stm_sql").await {
            Ok(()) => Ok(Err(error.into())),
            // The failure has taken the whole transaction with it.
            Err(_) => Err(error.into()),
        }
    }
}

async fn run_statements(members: &mut Members, group: &Group) -> sqlx::Result<()> {
    for (position, Record { member, query }) in group.records.iter().enumerate() {
        let result = members.session(*member).execute(query).await;
        result.inspect_err(|_| group.decision.blame(position))?;
    }
    Ok(())
}

async fn run_on_each(members: &mut Members, used: &BTreeSet<usize>, sql: &str) -> sqlx::Result<()> {
    for &member in used {
        members.session(member).run(sql).await?;
    }
    Ok(())
}
