//! Browse, BrowseNext and TranslateBrowsePathsToNodeIds.

use opcua::types::{
    BrowseDescription, BrowseDirection, BrowseNextRequest, BrowseNextResponse, BrowsePath,
    BrowsePathResult, BrowsePathTarget, BrowseRequest, BrowseResponse, BrowseResult,
    BrowseResultMask, NodeClass, NodeId, ReferenceDescription, RelativePathElement, StatusCode,
    TranslateBrowsePathsToNodeIdsRequest, TranslateBrowsePathsToNodeIdsResponse,
};

use super::{Served, good, operations};
use crate::north::opcua::limits;
use crate::north::opcua::login::Visitor;
use crate::north::opcua::space::{Link, Node, Space};

/// Where a browse goes on.
pub struct Browsing {
    asked: BrowseDescription,
    page: usize,
    links_done: usize,
}

/// One response in the making.
struct Browser<'a> {
    space: &'a Space<'a>,
    visitor: &'a Visitor,
    /// For more references in the response.
    room: usize,
}

pub fn first(space: &Space, visitor: &Visitor, request: BrowseRequest) -> Served {
    if !request.view.view_id.is_null() {
        return Err(StatusCode::BadViewIdUnknown);
    }
    let asked = operations(request.nodes_to_browse, limits::BROWSES)?;
    let mut browser = Browser::new(space, visitor);
    let page = match request.requested_max_references_per_node {
        0 => usize::MAX,
        most => most as usize,
    };
    let start = |asked| Browsing {
        asked,
        page,
        links_done: 0,
    };
    let results = asked.into_iter().map(|asked| browser.page(start(asked)));
    let response = BrowseResponse {
        response_header: good(&request.request_header),
        results: Some(results.map(|each| each.unwrap_or_else(bare)).collect()),
        diagnostic_infos: None,
    };
    Ok(response.into())
}

pub fn next(space: &Space, visitor: &Visitor, request: BrowseNextRequest) -> Served {
    let points = operations(request.continuation_points, limits::BROWSES)?;
    let mut browser = Browser::new(space, visitor);
    let results = points.iter().map(|point| {
        let place = visitor.bookmarks.browsing.take(point)?;
        match request.release_continuation_points {
            true => Ok(bare(StatusCode::Good)),
            false => browser.page(place),
        }
    });
    let response = BrowseNextResponse {
        response_header: good(&request.request_header),
        results: Some(results.map(|each| each.unwrap_or_else(bare)).collect()),
        diagnostic_infos: None,
    };
    Ok(response.into())
}

fn bare(status_code: StatusCode) -> BrowseResult {
    BrowseResult {
        status_code,
        references: Some(Vec::new()),
        ..Default::default()
    }
}

impl<'a> Browser<'a> {
    fn new(space: &'a Space<'a>, visitor: &'a Visitor) -> Self {
        const REFERENCE_BYTES: usize = 250;
        let room =
            limits::REFERENCES_PER_RESPONSE.min(visitor.max_response_bytes / REFERENCE_BYTES);
        Self {
            space,
            visitor,
            room,
        }
    }

    fn page(&mut self, mut place: Browsing) -> Result<BrowseResult, StatusCode> {
        let asked = &place.asked;
        let forward = match asked.browse_direction {
            BrowseDirection::Forward => Some(true),
            BrowseDirection::Inverse => Some(false),
            BrowseDirection::Both => None,
            BrowseDirection::Invalid => return Err(StatusCode::BadBrowseDirectionInvalid),
        };
        let kind = &asked.reference_type_id;
        let class = self.space.node(kind).map(|node| node.node_class());
        if !kind.is_null() && class != Some(NodeClass::ReferenceType) {
            return Err(StatusCode::BadReferenceTypeIdInvalid);
        }
        let links = self
            .space
            .links(&asked.node_id)
            .ok_or(StatusCode::BadNodeIdUnknown)?;
        let mask = asked.node_class_mask;
        let mut found = (links.iter().enumerate().skip(place.links_done))
            .filter(|(_, link)| forward.is_none_or(|forward| forward == link.forward))
            .filter(|(_, link)| self.space.is_of_kind(link, kind, asked.include_subtypes))
            .filter_map(|(number, link)| Some((number, link, self.space.node(&link.target)?)))
            .filter(|(.., node)| mask == 0 || mask & node.node_class() as u32 != 0);
        let page = found.by_ref().take(place.page.min(self.room).max(1));
        let references = page.map(|(_, link, node)| describe(link, &node, asked.result_mask));
        let mut result = BrowseResult::default();
        let references: Vec<_> = references.collect();
        self.room = self.room.saturating_sub(references.len());
        result.references = Some(references);
        if let Some(number) = found.next().map(|(number, ..)| number) {
            place.links_done = number;
            result.continuation_point = self.visitor.bookmarks.browsing.put(place);
        }
        Ok(result)
    }
}

fn describe(link: &Link, target: &Node, mask: u32) -> ReferenceDescription {
    let wants = |part: BrowseResultMask| mask & part as u32 != 0;
    let mut reference = ReferenceDescription {
        node_id: target.id.clone().into(),
        is_forward: link.forward,
        ..Default::default()
    };
    if wants(BrowseResultMask::ReferenceTypeId) {
        reference.reference_type_id = NodeId::new(0, link.kind);
    }
    if wants(BrowseResultMask::NodeClass) {
        reference.node_class = target.node_class();
    }
    if wants(BrowseResultMask::BrowseName) {
        reference.browse_name = target.browse_name.clone();
    }
    if wants(BrowseResultMask::DisplayName) {
        reference.display_name = target.display_name.as_str().into();
    }
    if wants(BrowseResultMask::TypeDefinition) {
        reference.type_definition = target.type_definition.clone().into();
    }
    reference
}

pub fn translate(space: &Space, request: TranslateBrowsePathsToNodeIdsRequest) -> Served {
    let target = |id: NodeId| BrowsePathTarget {
        target_id: id.into(),
        remaining_path_index: u32::MAX,
    };
    let translate_one = |path| {
        let found = follow(space, path);
        BrowsePathResult {
            status_code: found.as_ref().err().copied().unwrap_or(StatusCode::Good),
            targets: Some(found.into_iter().flatten().map(target).collect()),
        }
    };
    let paths = operations(request.browse_paths, limits::BROWSES)?;
    let response = TranslateBrowsePathsToNodeIdsResponse {
        response_header: good(&request.request_header),
        results: Some(paths.into_iter().map(translate_one).collect()),
        diagnostic_infos: None,
    };
    Ok(response.into())
}

fn follow(space: &Space, path: BrowsePath) -> Result<Vec<NodeId>, StatusCode> {
    space
        .node(&path.starting_node)
        .ok_or(StatusCode::BadNodeIdUnknown)?;
    let mut reached = vec![path.starting_node];
    for step in operations(path.relative_path.elements, limits::PATH_STEPS)? {
        if step.target_name.name.is_empty() {
            return Err(StatusCode::BadBrowseNameInvalid);
        }
        let mut next = Vec::new();
        for id in reached
            .iter()
            .flat_map(|from| take_step(space, from, &step))
        {
            if !next.contains(&id) {
                next.push(id);
            }
        }
        reached = next;
    }
    match reached.is_empty() {
        true => Err(StatusCode::BadNoMatch),
        false => Ok(reached),
    }
}

fn take_step(space: &Space, from: &NodeId, step: &RelativePathElement) -> Vec<NodeId> {
    let leads_there = |link: &&Link| {
        link.forward != step.is_inverse
            && space.is_of_kind(link, &step.reference_type_id, step.include_subtypes)
            && space.is_named(&link.target, &step.target_name)
    };
    let links = space.links(from).unwrap_or_default();
    let found = links.iter().filter(leads_there);
    found.map(|link| link.target.clone()).collect()
}
