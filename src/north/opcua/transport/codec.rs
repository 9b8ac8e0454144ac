//! Messages to and from bytes, with the guards that the library's decoder lacks.

use std::io::{self, Read};
use std::sync::LazyLock;

use opcua::core::{Message, RequestMessage};
use opcua::types::xml::XmlStreamReader;
use opcua::types::{
    AnonymousIdentityToken, BinaryDecodable, BinaryEncodable, ByteString, ByteStringBody, Context,
    ContextOwned, DataChangeFilter, DecodingOptions, DynEncodable, ElementOperand, EncodingResult,
    Error, EventFilter, LiteralOperand, NamespaceMap, NodeId, ObjectId, ReadRawModifiedDetails,
    RequestHeader, SimpleAttributeOperand, StatusCode, TypeLoader, TypeLoaderCollection,
    UserNameIdentityToken, binary_decode_to_enc,
};

use crate::north::opcua::limits;

/// Variants and diagnostics nest without limit, a byte or two for each level of recursion.
const MAX_STACK_BYTES: usize = 128 << 10;
/// One byte can become a hundred in memory. The largest real request has a third of these.
const MAX_FIELDS: usize = 600_000;

pub fn context() -> Context<'static> {
    static OWNED: LazyLock<ContextOwned> = LazyLock::new(|| {
        let mut loaders = TypeLoaderCollection::new_empty();
        loaders.add_type_loader(Parameters);
        let options = DecodingOptions {
            max_string_length: limits::STRING_BYTES,
            max_byte_string_length: limits::STRING_BYTES,
            max_array_length: limits::ARRAY_LENGTH,
            ..DecodingOptions::default()
        };
        ContextOwned::new(NamespaceMap::new(), loaders, options)
    });
    OWNED.context()
}

/// An error comes with the request's handle, where that much could be read.
pub fn decode(body: &[u8]) -> Result<RequestMessage, (u32, StatusCode)> {
    let context = context();
    let mut stream = Guarded::new(body);
    let kind = NodeId::decode(&mut stream, &context).ok();
    let after_kind = stream.bytes;
    let refuse = |status| {
        let header = RequestHeader::decode(&mut Guarded::new(after_kind), &context);
        (header.map_or(0, |header| header.request_handle), status)
    };
    let kind = kind.and_then(|kind| kind.as_object_id().ok());
    let kind = kind.ok_or_else(|| refuse(StatusCode::BadServiceUnsupported))?;
    RequestMessage::decode_by_object_id(&mut stream, kind, &context)
        .map_err(|error| refuse(error.status()))
}

pub fn encode(message: &impl Message, max_bytes: usize) -> Result<Vec<u8>, StatusCode> {
    let (context, kind) = (context(), Message::type_id(message));
    let size = kind.byte_len(&context) + message.byte_len(&context);
    if size > max_bytes {
        return Err(StatusCode::BadResponseTooLarge);
    }
    let mut body = Vec::with_capacity(size);
    kind.encode(&mut body, &context)?;
    message.encode(&mut body, &context)?;
    Ok(body)
}

/// Bytes that run dry for a decoder that goes too deep or reads too many fields.
struct Guarded<'a> {
    bytes: &'a [u8],
    stack_base: usize,
    fields: usize,
}

fn stack_position() -> usize {
    let marker = 0u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

impl<'a> Guarded<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            stack_base: stack_position(),
            fields: 0,
        }
    }
}

impl Read for Guarded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fields += 1;
        if self.fields > MAX_FIELDS || stack_position().abs_diff(self.stack_base) > MAX_STACK_BYTES
        {
            return Err(io::Error::other("the message is too intricate"));
        }
        self.bytes.read(buffer)
    }
}

/// Decodes the structures that our services take, and passes over all others unread.
struct Parameters;

type Loaded = Option<EncodingResult<Box<dyn DynEncodable>>>;

impl TypeLoader for Parameters {
    fn load_from_binary(
        &self,
        id: &NodeId,
        stream: &mut dyn Read,
        context: &Context<'_>,
        length: Option<usize>,
    ) -> Loaded {
        use ObjectId::*;
        use binary_decode_to_enc as load;
        let body = &mut Read::take(stream, length? as u64);
        let loaded = match id.as_object_id() {
            Ok(AnonymousIdentityToken_Encoding_DefaultBinary) => {
                load::<AnonymousIdentityToken>(body, context)
            }
            Ok(UserNameIdentityToken_Encoding_DefaultBinary) => {
                load::<UserNameIdentityToken>(body, context)
            }
            Ok(DataChangeFilter_Encoding_DefaultBinary) => load::<DataChangeFilter>(body, context),
            Ok(EventFilter_Encoding_DefaultBinary) => load::<EventFilter>(body, context),
            Ok(ElementOperand_Encoding_DefaultBinary) => load::<ElementOperand>(body, context),
            Ok(LiteralOperand_Encoding_DefaultBinary) => load::<LiteralOperand>(body, context),
            Ok(SimpleAttributeOperand_Encoding_DefaultBinary) => {
                load::<SimpleAttributeOperand>(body, context)
            }
            Ok(ReadRawModifiedDetails_Encoding_DefaultBinary) => {
                load::<ReadRawModifiedDetails>(body, context)
            }
            _ => Ok(Box::new(ByteStringBody::new(ByteString::null(), id.clone())) as _),
        };
        Some(
            io::copy(body, &mut io::sink())
                .map_err(Error::decoding)
                .and(loaded),
        )
    }

    fn load_from_xml(
        &self,
        _: &NodeId,
        _: &mut XmlStreamReader<&mut dyn Read>,
        _: &Context<'_>,
        _: &str,
    ) -> Loaded {
        None
    }
}
