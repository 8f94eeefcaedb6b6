import { useEffect, useState } from "preact/hooks";

/** Each view has an address, so that it can be bookmarked and the back button works. */
export type Route =
  { readonly view: "overview" | "records" | "console" } | { readonly view: "axis"; readonly name: string };

export const axisLink = (name: string): string => `#${new URLSearchParams({ axis: name })}`;

function parseRoute(hash: string): Route {
  const query = new URLSearchParams(hash.slice(1));
  const name = query.get("axis");
  if (name !== null) return { view: "axis", name };
  return { view: query.has("records") ? "records" : query.has("console") ? "console" : "overview" };
}

export function useRoute(): Route {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    follow();
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);
  return parseRoute(hash);
}
