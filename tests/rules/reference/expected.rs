//! The verdicts that the rules permit for a frame. Where several sessions agree, any of them may be named.

use std::cmp::Ordering;

use hopguard_gtsm::{Class, DangerousPolicy, Lane, Reason, Table, Verdict};

#[derive(Clone, Debug, PartialEq)]
struct Answer {
    class: Class,
    lane: Lane,
    delivers: bool,
    /// `None` if the rules do not say whether a session is named, or which.
    session: Option<Option<String>>,
    /// `None` if any reason will do.
    reason: Option<Reason>,
}

impl Answer {
    fn harshness(&self) -> impl Ord {
        let class = [Class::Trusted, Class::Transit, Class::Unknown, Class::Dangerous];
        (class.iter().position(|class| *class == self.class), !self.delivers, self.lane == Lane::Dangerous)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Expected(Vec<Answer>);

impl Expected {
    pub(super) fn delivered(class: Class, lane: Lane, session: Option<&str>) -> Self {
        Self(vec![Answer { class, lane, delivers: true, session: Some(session.map(String::from)), reason: None }])
    }

    pub(super) fn unknown(reason: Reason) -> Self {
        Self::delivered(Class::Unknown, Lane::Unknown, None).because(reason)
    }

    pub(super) fn because(self, reason: Reason) -> Self {
        self.map(|answer| Answer { reason: Some(reason), ..answer })
    }

    pub(super) fn is_because(&self, reason: Reason) -> bool {
        self.0.iter().all(|answer| answer.reason == Some(reason))
    }

    pub(super) fn dangerous(policy: DangerousPolicy, as_unknown: Lane, session: Option<&str>) -> Self {
        match policy {
            DangerousPolicy::Monitor => Self::delivered(Class::Dangerous, as_unknown, session),
            DangerousPolicy::Deprioritize => Self::delivered(Class::Dangerous, Lane::Dangerous, session),
            DangerousPolicy::Drop => Self::delivered(Class::Dangerous, Lane::Dangerous, session).dropped(),
        }
    }

    /// What `verify` throws away, whatever the policy.
    pub(super) fn discarded() -> Self {
        Self::dangerous(DangerousPolicy::Drop, Lane::Dangerous, None).of_any_session()
    }

    pub(super) fn dropped(self) -> Self {
        self.map(|answer| Answer { delivers: false, ..answer })
    }

    pub(super) fn of_any_session(self) -> Self {
        self.map(|answer| Answer { session: None, ..answer })
    }

    /// A verdict that would have the `on_link` lane, for a datagram with a part that a remote sender could have made.
    pub(super) fn off_link(self) -> Self {
        let is_moved = |answer: &Answer| answer.lane == Lane::OnLink;
        self.map(|answer| if is_moved(&answer) { Answer { lane: Lane::Unknown, ..answer } } else { answer })
    }

    pub(super) fn or(mut self, other: Self) -> Self {
        for answer in other.0 {
            if !self.0.contains(&answer) {
                self.0.push(answer);
            }
        }
        self
    }

    /// The harsher of two rules that both apply.
    pub(super) fn harsher(self, other: Self) -> Self {
        let pairs = self.0.iter().flat_map(|ours| other.0.iter().map(move |theirs| (ours, theirs)));
        let winners = pairs.map(|(ours, theirs)| match ours.harshness().cmp(&theirs.harshness()) {
            Ordering::Greater => Self(vec![ours.clone()]),
            Ordering::Less => Self(vec![theirs.clone()]),
            Ordering::Equal => Self(vec![ours.clone(), theirs.clone()]),
        });
        winners.fold(Self(Vec::new()), Self::or)
    }

    pub(super) fn is_harsher_than(&self, other: &Self) -> bool {
        self.0.iter().all(|ours| other.0.iter().all(|theirs| ours.harshness() > theirs.harshness()))
    }

    pub(super) fn is(&self, class: Class) -> bool {
        self.0.iter().all(|answer| answer.class == class)
    }

    pub(super) fn delivers(&self) -> bool {
        self.0.iter().all(|answer| answer.delivers)
    }

    pub(super) fn is_only_monitored(&self) -> bool {
        self.0.iter().all(|answer| answer.lane != Lane::Dangerous)
    }

    pub fn permits(&self, table: &Table, verdict: Verdict) -> bool {
        let name = verdict.session.map(|id| table.name(id));
        self.0.iter().any(|answer| {
            (answer.class, answer.lane, answer.delivers) == (verdict.class(), verdict.lane, verdict.action.delivers())
                && answer.reason.is_none_or(|reason| reason == verdict.reason)
                && answer.session.as_ref().is_none_or(|session| session.as_deref() == name)
        })
    }

    fn map(self, change: impl Fn(Answer) -> Answer) -> Self {
        Self(self.0.into_iter().map(change).collect())
    }
}
