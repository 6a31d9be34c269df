//! The signatures that a time authority may use.

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use rustls_pki_types::{
    AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id,
};
use sha2::{Digest, Sha512};

/// ECDSA with SHA-512 on one curve, which ring lacks.
#[derive(Debug)]
enum WithSha512 {
    P256,
    P384,
}

impl SignatureVerificationAlgorithm for WithSha512 {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let hash = Sha512::digest(message);
        let check = || match self {
            Self::P256 => p256::ecdsa::VerifyingKey::from_sec1_bytes(key)?
                .verify_prehash(&hash, &p256::ecdsa::Signature::from_der(signature)?),
            Self::P384 => p384::ecdsa::VerifyingKey::from_sec1_bytes(key)?
                .verify_prehash(&hash, &p384::ecdsa::Signature::from_der(signature)?),
        };
        check().map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        match self {
            Self::P256 => alg_id::ECDSA_P256,
            Self::P384 => alg_id::ECDSA_P384,
        }
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_SHA512
    }
}

pub(crate) fn accepted() -> Vec<&'static dyn SignatureVerificationAlgorithm> {
    [webpki::ALL_VERIFICATION_ALGS, &[&WithSha512::P256, &WithSha512::P384]].concat()
}
