// Calls to the admin routes.

let adminKey = null;

export function setAdminKey(key) {
  adminKey = key;
}

// A GET, or a POST if there is a body. A refusal is thrown as an error that has a `status`.
export async function callAdmin(path, body) {
  const options = { method: "GET", headers: { Authorization: `Bearer ${adminKey}` } };
  if (body) {
    options.method = "POST";
    options.body = JSON.stringify(body);
  }

  // The server fills in the start of this URL when it serves the script.
  const response = await fetch(`BASE_PATH/admin/${path}`, options);
  const answer = await response.json();
  if (!response.ok) {
    const error = new Error(answer.message);
    error.status = response.status;
    throw error;
  }
  return answer;
}

export function callFor(environment, path) {
  return callAdmin(`${path}?environment=${encodeURIComponent(environment)}`);
}
